"""Shortcuts for the first two tiers of a small device: no compiled code, and direct solves."""
