"""The terms of `rule.py` on a cut, as sparse matrices."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.grids.basis import Closure
from dynamics.hierarchy import rule
from dynamics.hierarchy.balanced.cut import Elements
from dynamics.hierarchy.balanced.layout import Layout, Term
from dynamics.hierarchy.eigenbasis import BlockOperators

# By the parity of the tier: the factors from (above, below), of a product from the (left, right).
_FACTORS = np.array([rule.factors(n) for n in (0, 1)])


class FamilyMaps:
    """What a family's D does to the elements of an operator. Each channel has a multiple of D."""

    def __init__(self, elements: Elements, every: Array, channels: Array) -> None:
        sizes = np.linalg.norm(every[channels], axis=(1, 2))
        self.channel = channels[sizes.argmax()]  # the one whose operator is D
        D, step = every[self.channel], elements.symmetry.steps[channels[0]]
        one, adjoint = np.eye(len(D)), D.conj().T
        self.amplitudes = np.zeros(len(every), dtype=complex)
        self.amplitudes[channels] = (
            np.tensordot(every[channels], D.conj()) / (sizes.max() or 1) ** 2
        )
        # Each pair is from the left and from the right.
        self.down = [elements.product([pair], step) for pair in ((D, one), (one, D))]
        self.up = [elements.product([pair], -step) for pair in ((adjoint, one), (one, adjoint))]
        pairs = [[(adjoint @ D, one), (D, adjoint)], [(adjoint, D), (one, D @ adjoint)]]
        self.down_and_up = [[elements.product([pair]) for pair in row] for row in pairs]


class SystemMaps:
    """What the system's operators do to the elements of an operator. No cut enters here."""

    def __init__(
        self, elements: Elements, operators: BlockOperators, families: tuple[tuple[int, ...], ...]
    ) -> None:
        one = np.eye(operators.energies.size)
        self.identity = elements.product([(one, one)])
        H = np.diag(operators.energies) + (0 if operators.hopping is None else operators.hopping)
        drain = operators.drain if len(operators.jumps) else 0
        jumps = [(c, c.conj().T) for c in operators.jumps]
        self.alone = elements.product([(-1j * H - drain, one), (one, 1j * H - drain), *jumps])
        made = {x: FamilyMaps(elements, operators.D, np.array(x)) for x in set(families)}
        self.families = [made[channels] for channels in families]


def system_terms(
    layout: Layout, closure: Closure, maps: SystemMaps, flat: Array, odd: bool, counting: Array
) -> csr_array:
    """All but the rates of the modes. `flat` is the weight of each channel's wide band.

    Each D that acts from the right is multiplied, and each D† divided, by its `counting` factor.
    """
    cut, basis = layout.cut, layout.cut.basis
    every = np.arange(cut.tier.size)
    terms = [Term(every, every, np.ones(every.size), maps.alone)]
    for family, own in enumerate(maps.families):
        # The amplitudes with which each channel drives and feels a mode, as (side, channel).
        drives = np.array([own.amplitudes, own.amplitudes * counting])
        feels = np.array([own.amplitudes, own.amplitudes / counting.conj()]).conj()
        terms += _between_tiers(layout, closure, family, own, drives, feels, odd)
        if not basis.is_spectator[basis.family == family].any():
            instant = closure.instant + np.diag(flat / 4)
            strength = np.einsum("ac,mbcd,bd->mab", feels, instant, drives)
            terms += _without_delay(layout, family, own, strength, odd)
    return layout.matrix(terms)


def rate_terms(
    layout: Layout, closure: Closure, maps: SystemMaps, G: Array, edge: Array
) -> csr_array:
    """−Σ_{k∈S} Σ_j ± G_kj φ_{S−k+j}, and the further decay of each operator at the `edge`."""
    links, (own, other) = layout.cut.links, layout.swaps
    k, j = links.mode[own], links.mode[other]
    rates = G[k, j] + closure.rates[links.siblings[own], k, layout.cut.basis.place[j]]
    factor, every = -links.sign[own] * links.sign[other] * rates, np.arange(edge.size)
    return layout.matrix(
        [
            Term(links.operator[own], links.operator[other], factor, maps.identity),
            Term(every, every, -edge, maps.identity),
        ]
    )


def _between_tiers(
    layout: Layout,
    closure: Closure,
    family: int,
    maps: FamilyMaps,
    drives: Array,
    feels: Array,
    odd: bool,
) -> Iterator[Term]:
    cut = layout.cut
    chosen = (cut.basis.family[cut.links.mode] == family) & (cut.links.above >= 0)
    lower, mode, sign, upper, siblings = (x[chosen] for x in cut.links)
    parity = (cut.tier[lower] + odd) % 2
    for side in (0, 1):
        driving = (drives[side] @ closure.driving[:, side])[siblings, mode]
        yield Term(lower, upper, sign * _FACTORS[parity, 0, side] * driving, maps.down[side])
        weights = (feels[side] @ closure.weights)[siblings, mode]
        yield Term(upper, lower, sign * _FACTORS[1 - parity, 1, side] * weights, maps.up[side])


def _without_delay(
    layout: Layout, family: int, maps: FamilyMaps, strength: Array, odd: bool
) -> Iterator[Term]:
    """Down to a mode that follows at once, and back up. `strength` is (m, side up, side down)."""
    cut = layout.cut
    own = np.flatnonzero(cut.tier < cut.depth)
    parity, children = (cut.tier[own] + odd) % 2, cut.children(own, family)
    for up, down in np.ndindex(2, 2):
        factor = _FACTORS[parity, 1, up] * _FACTORS[1 - parity, 0, down]
        yield Term(own, own, factor * strength[children, up, down], maps.down_and_up[down][up])
