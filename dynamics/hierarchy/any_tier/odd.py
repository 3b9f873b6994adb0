"""The start of a spectral function: the steady state with one electron added or taken away."""

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.any_tier import kernels
from dynamics.hierarchy.any_tier.equations import AnyTier
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.any_tier.states import States
from dynamics.hierarchy.backend import OddProblem
from dynamics.hierarchy.blocks import OperatorStore
from dynamics.hierarchy.rule import Truncation


def after_creating(creator: Array, steady: AnyTier, state: Array) -> OddProblem:
    """For `scba` the propagator is U(ω), which has one tier, and acts on ρ alone."""
    even, operators = steady.states.storage, steady.generator.operators
    symmetry, truncation = even.groups.symmetry, even.groups.truncation
    groups = Groups(
        symmetry.after(creator != 0), truncation if truncation.exchange else Truncation(1)
    )
    states = States(groups, steady.modes)
    store = OperatorStore(symmetry.blocks, [symmetry.blocks.coarse(creator != 0)])
    matrices, (slot,) = store.pack(list(operators.rotated(creator[None]))), store.slots
    start, tables = np.zeros(states.storage.size, dtype=complex), {}
    for index, key in enumerate(even.groups.keys if truncation.exchange else [()]):
        if (other := groups.index.get(key)) is None:
            continue
        pair = even.groups.sector[index], groups.sector[other]
        if pair not in tables:
            before, after = even.groups.sectors[pair[0]], groups.sectors[pair[1]]
            sides = after.products(before, slot, None, 0), after.products(before, None, slot, 1)
            tables[pair] = np.concatenate(sides)
        source, target = even.group(state, index), states.storage.group(start, other)
        factors = np.array([(-1) ** len(key), 1], dtype=complex)
        given = (source.ravel(), (0, source.shape[1]), target.ravel(), (0, target.shape[1]))
        kernels.multiply(tables[pair], 0, len(tables[pair]), matrices, factors, len(source), *given)
    odd = AnyTier(states, operators, steady.snapshot, steady.accuracy, odd=True)
    return OddProblem(odd, start, odd.trace)
