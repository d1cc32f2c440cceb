"""Benchmarks and long statistical studies. Run them with `python -m benchmarks`."""
