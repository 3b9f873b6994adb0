"""One steady state on one set of grids, and the responses around it."""
