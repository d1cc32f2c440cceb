"""Linear algebra, random streams and elementary functions, for code that is written for one run."""
