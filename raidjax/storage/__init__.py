"""What is kept on disk, under names that do not follow the code's, and how older formats are read."""
