"""Checked settings, formulas written as text, and changes to settings by their paths."""
