"""One pass through a protocol, on one set of grids: its start, and its stretches of time."""
