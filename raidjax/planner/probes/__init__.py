"""Which price to try."""
