"""The ways to play a run. Each is a set of pure functions over a state that can be resumed."""
