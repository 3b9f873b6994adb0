"""Taking a state through a protocol, on one set of grids: its start, and the stretches of time."""
