"""What a user might write instead of raidjax, each fixed to the cubic game."""
