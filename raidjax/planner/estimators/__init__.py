"""What is learned from an observation."""
