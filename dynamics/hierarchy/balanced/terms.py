"""Write the terms of `rule.py` as sparse matrices, for the operators of a cut.

In balanced modes, the auxiliary density operator φ_S of tier n obeys

    dφ_S/dt = −i [H, φ_S] + dissipator
              − i Σ_{k∈S} s_k (l_k D φ_{S−k} + (−1)^n r_k φ_{S−k} D)
              − i Σ_{k∉S} s_k b_k (D† φ_{S+k} − (−1)^n φ_{S+k} D†)
              + the modes that follow φ_S without delay
              − Σ_{k∈S} Σ_j ± G_kj φ_{S−k+j} − edge_S φ_S.

D is the system operator of the *family* that k belongs to, and s_k is a fermionic sign. Mode k is
driven with the weights l_k and r_k, and felt with b_k. G is the matrix of rates within a family.
The last line is `rate_terms`, which changes with the chemical potentials. The rest is
`system_terms`, which does not.

Below any operator, the cut has room for only the first m modes of a family. The `Closure`
eliminates the others adiabatically. That changes l, r, b and G by amounts that depend on m, and
adds a term without delay, like that of a wide band.

An index `side` is 0 for a product from the left, and 1 for one from the right.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.grids.basis import Closure
from dynamics.hierarchy import rule
from dynamics.hierarchy.balanced.cut import Elements
from dynamics.hierarchy.balanced.layout import Layout, Term
from dynamics.hierarchy.eigenbasis import BlockOperators

# The factors of the terms that a tier gets from above and from below, as (its parity, side).
_FROM_ABOVE = np.array([rule.factors(n)[0] for n in (0, 1)])
_FROM_BELOW = np.array([rule.factors(n)[1] for n in (0, 1)])


class SystemMaps:
    """What the system's operators do to the elements of any φ_S. This does not depend on the cut.

    `families` lists the channels of each family, as indices into `operators.D`.

    Attributes:
        identity: The map that changes nothing.
        alone: The map φ ↦ −i[H, φ] + dissipator, which a system without leads would have.
        families: The products with each family's D.
    """

    def __init__(
        self, elements: Elements, operators: BlockOperators, families: tuple[tuple[int, ...], ...]
    ) -> None:
        one = np.eye(operators.energies.size)
        self.identity = elements.product([(one, one)])
        H = np.diag(operators.energies) + (0 if operators.hopping is None else operators.hopping)
        drain = operators.drain if len(operators.jumps) else 0  # ½ Σ c†c
        jumps = [(c, c.conj().T) for c in operators.jumps]
        self.alone = elements.product([(-1j * H - drain, one), (one, 1j * H - drain), *jumps])
        # A family of spectators has the channels of the family that it watches, and so its maps.
        by_channels = {
            channels: _FamilyMaps(elements, operators.D, np.array(channels))
            for channels in set(families)
        }
        self.families = [by_channels[channels] for channels in families]


class _FamilyMaps:
    """What one family's D does to the elements of any φ_S.

    The `channels` of a family have parallel operators, and D is the largest of them. `all_D` has
    the operator of every channel, with σ = + and then with σ = −.

    Attributes:
        channel: The channel whose operator is D.
        amplitudes: Each channel's operator as a multiple of D; zero outside the family.
        down: The products with D, by side.
        up: The products with D†, by side.
        down_and_up: A product with D and then one with D†, as [side of D][side of D†].
    """

    def __init__(self, elements: Elements, all_D: Array, channels: Array) -> None:
        norms = np.linalg.norm(all_D[channels], axis=(1, 2))
        self.channel = channels[norms.argmax()]
        D = all_D[self.channel]
        adjoint = D.conj().T
        one = np.eye(len(D))
        self.amplitudes = np.zeros(len(all_D), dtype=complex)
        overlaps = np.tensordot(all_D[channels], D.conj())
        self.amplitudes[channels] = overlaps / (norms.max() or 1) ** 2
        step = elements.symmetry.steps[channels[0]]  # the charge that one mode adds
        self.down = [elements.product([pair], step) for pair in ((D, one), (one, D))]
        self.up = [elements.product([pair], -step) for pair in ((adjoint, one), (one, adjoint))]
        pairs = [[(adjoint @ D, one), (D, adjoint)], [(adjoint, D), (one, D @ adjoint)]]
        self.down_and_up = [[elements.product([pair]) for pair in row] for row in pairs]


def system_terms(
    layout: Layout, closure: Closure, maps: SystemMaps, flat: Array, odd: bool, counting: Array
) -> csr_array:
    """Return the matrix of all terms except the rates of the modes.

    Args:
        flat: The weight of each channel's wide band.
        odd: Whether an operator of odd fermion parity takes the place of ρ.
        counting: A factor for each channel. It multiplies each D that acts from the right, and
            divides each such D†.
    """
    basis = layout.cut.basis
    operators = np.arange(layout.cut.tier.size)
    terms = [Term(operators, operators, np.ones(operators.size), maps.alone)]
    for family, family_maps in enumerate(maps.families):
        # The amplitudes with which each channel drives and feels a mode, as (side, channel).
        amplitudes = family_maps.amplitudes
        drives = np.array([amplitudes, amplitudes * counting])
        feels = np.array([amplitudes, amplitudes / counting.conj()]).conj()
        terms += _between_tiers(layout, closure, family, family_maps, drives, feels, odd)
        if not basis.is_spectator[basis.family == family].any():
            # A wide band acts as a mode without delay of the strength ¼; see `rule.wide_band`.
            instant = closure.instant + np.diag(flat / 4)
            strength = np.einsum("ac,mbcd,bd->mab", feels, instant, drives)
            terms += _without_delay(layout, family, family_maps, strength, odd)
    return layout.matrix(terms)


def rate_terms(
    layout: Layout, closure: Closure, maps: SystemMaps, G: Array, edge: Array
) -> csr_array:
    """Return the matrix of −Σ_{k∈S} Σ_j ± G_kj φ_{S−k+j} − edge_S φ_S.

    `edge` is a further rate of decay for each operator, which keeps those near the cut stable.
    """
    links = layout.cut.links
    target, source = layout.swaps  # the links (S, k) and (S − k + j, j)
    k = links.mode[target]
    j = links.mode[source]
    rates = G[k, j] + closure.rates[links.siblings[target], k, layout.cut.basis.place[j]]
    factor = -links.sign[target] * links.sign[source] * rates
    operators = np.arange(edge.size)
    return layout.matrix(
        [
            Term(links.operator[target], links.operator[source], factor, maps.identity),
            Term(operators, operators, -edge, maps.identity),
        ]
    )


def _between_tiers(
    layout: Layout,
    closure: Closure,
    family: int,
    maps: _FamilyMaps,
    drives: Array,
    feels: Array,
    odd: bool,
) -> Iterator[Term]:
    """Yield the terms from φ_{S−k} down to φ_S, and back up, for the modes k of one `family`."""
    cut = layout.cut
    chosen = (cut.basis.family[cut.links.mode] == family) & (cut.links.above >= 0)
    lower, mode, sign, upper, siblings = (field[chosen] for field in cut.links)
    parity = (cut.tier[lower] + odd) % 2
    for side in (0, 1):
        driving = (drives[side] @ closure.driving[:, side])[siblings, mode]  # l_k or r_k
        yield Term(lower, upper, sign * _FROM_ABOVE[parity, side] * driving, maps.down[side])
        weights = (feels[side] @ closure.weights)[siblings, mode]  # b_k
        yield Term(upper, lower, sign * _FROM_BELOW[1 - parity, side] * weights, maps.up[side])


def _without_delay(
    layout: Layout, family: int, maps: _FamilyMaps, strength: Array, odd: bool
) -> Iterator[Term]:
    """Yield the terms that lead from φ_S down to a mode that follows it at once, and back up.

    `strength` has the shape (m, side going up, side going down), where m counts the modes of the
    `family` that the cut keeps below an operator. The last tier that the depth allows gets none.
    """
    cut = layout.cut
    operators = np.flatnonzero(cut.tier < cut.depth)
    parity = (cut.tier[operators] + odd) % 2
    children = cut.children(operators, family)
    for up, down in np.ndindex(2, 2):
        factor = _FROM_BELOW[parity, up] * _FROM_ABOVE[1 - parity, down]
        factor = factor * strength[children, up, down]
        yield Term(operators, operators, factor, maps.down_and_up[down][up])
