"""Real observations: reading and fitting a log, and running a live campaign."""
