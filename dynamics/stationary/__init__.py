"""One steady state on one set of grids, and the responses around it.

The state y holds ρ and all auxiliary density operators, and obeys dy/dt = A y; see
`hierarchy/equations.py`. The steady state has A y₀ = 0. Most of its responses take further solves
with the resolvent (s − A)⁻¹. Nothing here compares grids or tiers, which is the job of `accuracy/`.

    state.py             holds a steady state together with its equations; start here
    slope.py             gives dI/dV
    green.py             gives the Green's function, and so the spectral function
    frequencies.py       gives the admittance and the noise spectrum
    scattering.py        gives the noise spectrum of a noninteracting device, for `exact`
    counting.py          gives the cumulants of the transferred charge

Two files find steady states in ways of their own:

    omega_integral.py    evaluates the paper's integrals over ω with no grid, as a check on `scba`
    batch.py             solves many small devices at once, for a map
"""
