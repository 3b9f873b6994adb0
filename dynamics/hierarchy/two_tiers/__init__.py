"""The first two tiers of a small device, with direct solves and no compiled code.

This package computes the Born and SCBA equations of the paper, Jin et al., J. Chem. Phys. 140,
244111 (2014), in the form of its Eqs. (D6a–c). It also serves `heom2` and `markov`. A dot's quench
takes about 0.4 of the time that `any_tier` needs, with jump operators or without, and Numba need
not load. Rate equations are solved however small their rates are.

Each of these files builds on those before it:

    sectors     which matrix elements of ρ, φ_j and φ_jk are stored
    operators   H, the channels and the jump operators as matrices on those elements
    generator   the right-hand side A·y of Eqs. (D6a–c); start reading here
    resolvent   (s − A)⁻¹, by way of the paper's U(ω), Eq. (13)
    markov      the Born–Markov equation
    equations   the generator and the resolvent, in the form that the solvers take
    driven      A(t) as a sum of constant sparse matrices, for time steps under a drive
    cycle       A(t) over one period in the Floquet basis, for periodic states
    backend     the entry point, and the search for unstable modes
"""
