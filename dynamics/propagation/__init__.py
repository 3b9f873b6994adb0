"""Taking a state through time, or around one period of a drive, on one set of grids.

The state y holds ρ and all auxiliary density operators, and obeys dy/dt = A(t) y; see
`hierarchy/equations.py`. Time is cut into *segments* at every edge of every waveform, so that the
parameters are constant within each one, or change smoothly. Nothing here compares grids or tiers,
which is the job of `accuracy/`. The files, in the order in which a run meets them:

    protocol.py        holds the segments and the output times, which all grids share
    start.py           turns the user's initial state into a density matrix
    evolution.py       holds the state on its way, and the observables that were read off it
    driven.py          goes through the segments, and takes time steps where parameters move
    constant.py        applies e^{At} where they do not
    restart.py         holds what a run leaves behind so that it can be continued

A periodic state is found in one of two ways:

    by_harmonics.py    solves for its Fourier series, if the drive is smooth
    shooting.py        steps through one period again and again, until the state returns to itself
"""
