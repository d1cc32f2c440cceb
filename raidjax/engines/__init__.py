"""The ways to play a run. Each is written for one run, from the same parts of a round."""
