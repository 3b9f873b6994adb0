"""The equations of motion of each method, on given grids."""
