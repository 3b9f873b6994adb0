"""Parameters that change in time. Each says where it moves, so that no edge is stepped over."""
