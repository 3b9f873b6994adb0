"""The questions asked of the equations, each answered to a tolerance."""
