"""Features, small linear algebra, random streams and precision."""
