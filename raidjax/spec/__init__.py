"""Spec files, and the presets that ship with the package."""
