"""The method `converged`: the hierarchy of `rule.py` in balanced modes, cut by weight.

The poles of a lead all matter about equally, and their effects largely cancel. So they are mixed
into the *balanced* modes of control theory (see `grids/balancing.py`), whose Hankel singular values
h_k fall steadily. The decay rates of the modes then form a matrix G. A *family* is the set of modes
that G mixes, which all couple through the same system operator D.

Mode k *costs* −ln(κ h_k/h_1), with κ < 1. A *cut* keeps an auxiliary density operator φ_S if the
modes in the set S cost at most a budget Λ together. So a few strong modes reach deep tiers, and
many weak ones only the first. The modes beyond the cut are eliminated adiabatically, which is
called the *closure*. `accuracy/cuts.py` raises Λ until the result settles.

Leads that couple to the same D share a family, whose modes give only the sum of their currents.
*Spectator* modes tell the leads apart. They are driven like any other mode, but never act back.

Throughout, ρ is the top of the hierarchy, Δ is half of the largest Γ, and A is the generator in
dy/dt = A y. The files, in the order in which a job meets them:

    modes.py        chooses the frequencies that the modes must describe, and κ
    cut.py          lists the operators within a budget, and the links between them
    layout.py       gives each element of each operator its place in the state vector
    terms.py        writes the terms of `rule.py`, with the closure, as sparse matrices
    hierarchy.py    assembles A at any instant, and reads off the currents
    resolvent.py    applies (s − A)⁻¹, directly or by preconditioned GMRES
    backend.py      offers each cut as a `Backend`, with its `Equations`
"""
