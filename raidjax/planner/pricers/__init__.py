"""The best prices for an estimate."""
