"""The `scba` command."""
