"""The hierarchy of `rule.py` on a grid of poles, for any depth and any size of device.

The state y holds ρ and every auxiliary density operator φ_S, where S is a set of modes of the
leads. It obeys dy/dt = A y. The generator A can act on millions of unknowns, so it is never stored.
Compiled loops apply it as products of small blocks of the system's operators, and GMRES solves
(s − A) x = b for steady states, spectra and time steps.

Throughout, ρ is the top of the hierarchy: the tier *above* tier n is n − 1, and the one *below* it
is n + 1. A *family* is a channel of a lead with a sign σ. Its modes share one system operator, D =
d† or d, and there is one of them for each *node* of the lead's grid.

Each file builds on those before it:

    groups.py       sorts the φ_S into groups by the families of their modes, and links the groups
    kernels.py      has the loops that Numba compiles
    storage.py      lays the groups out in one vector for given grids, and runs the loops over it
    generator.py    applies A, with the factors that `rule.py` gives
    resolvent.py    applies (s − A)⁻¹, by GMRES with a preconditioner that eliminates the tiers
    equations.py    offers all this as `Equations`, and reads off the currents and ρ
    backend.py      builds those equations for a job, and estimates their memory
"""
