"""The first two tiers of a small device, with direct solves and no compiled code.

A dot's quench takes about 0.4 of the time that `any_tier` needs, with jump operators or without,
and Numba need not load. Rate equations are solved however small their rates.
"""
