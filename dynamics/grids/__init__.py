"""Replace the continuum of each lead's frequencies by a few discrete modes.

Start at `grid.py`, which defines a grid as a quadrature rule. `poles.py` and `real.py` make the two
kinds, for the energies in `scales.py` and the bands of `band_fit.py`. `balancing.py` and `basis.py`
mix poles into the modes of the method `converged`, and `continuum.py` does without a grid.
"""
