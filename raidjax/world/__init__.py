"""The simulated agents: how they answer, their noise, and how a round is scored."""
