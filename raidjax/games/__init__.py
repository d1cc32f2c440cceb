"""Games, their Nash equilibria, and the check that those are unique."""
