"""What the pass of `resolvent.py` needs to know of the eigenstates of H.

The generator is kept in the device's basis, where it is sparse. Only the pass turns each tier into
the eigenbasis, where iL is diagonal.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy import rule
from dynamics.hierarchy.balanced.hierarchy import Hierarchy
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.slow import SlowPart

_LEAST_BROADENING = 0.05  # of the width that stands for the deeper tiers


class Eigenframe:
    """At one `snapshot`. `rate` is the largest rate of tunnelling there."""

    def __init__(self, hierarchy: Hierarchy, snapshot: Snapshot) -> None:
        self._hierarchy, self._layout, self._snapshot = hierarchy, hierarchy.layout, snapshot
        self._operators = hierarchy.space.operators(snapshot)
        self.rate = self._operators.rate

    @cached_property
    def diagonal_change(self) -> Array:
        """What the diagonal of A gains in the eigenbasis."""
        bare = self._hierarchy.space.operators(self._snapshot, False)
        return (self._decay(bare) - self._decay(self._operators))[self._layout.element]

    def rotations(self, tier: slice) -> tuple[LinearMap, LinearMap]:
        """Of these unknowns, in place: into the eigenbasis, and back."""
        layout, sectors = self._layout, []
        if self._operators.basis is not None:
            sector = layout.cut.sector[layout.operator[tier]]
            for own in np.unique(sector).tolist():
                places, _ = layout.reader(np.unique(layout.operator[tier][sector == own]))
                sectors.append((own, np.ascontiguousarray(places.T - tier.start, np.intp)))

        def rotation(direction: int) -> LinearMap:
            def rotated(x: Array) -> Array:
                for own, places in sectors:
                    left, right = self._sides[direction][own]
                    x[places] = left @ (right @ x[places])
                return x

            return rotated

        return rotation(0), rotation(1)

    def top_inverse(self, shift: complex, width: float) -> LinearMap:
        """About that of the equation for ρ alone, with the first tier broadened by `width`."""
        layout, operators = self._layout, self._operators
        rows, columns = layout.top
        diagonal = shift + width + 1j * (operators.energies[rows] - operators.energies[columns])
        odd = self._hierarchy.odd
        # A spectrum may be asked for right on a line that only the deeper tiers broaden.
        broadened = shift + _LEAST_BROADENING * width * odd
        given = (broadened, self._response(shift + width), diagonal, odd)
        slow = SlowPart(operators, layout.top, *given)
        stored = layout.element[: layout.top_size] - layout.elements.starts[layout.cut.sector[0]]
        return lambda b: slow.solve(layout.density(b)[layout.top])[stored]

    def _response(self, shift: complex) -> Array:
        """The summed first tier from D·ρ and from ρ·D, as (side, channel, row, column)."""
        hierarchy, D, energies = self._hierarchy, self._operators.D, self._operators.energies
        basis, G, cut = hierarchy.basis, hierarchy.basis.decay(self._snapshot.mu), self._layout.cut
        response = np.zeros((2, *D.shape), dtype=complex) + hierarchy.modes.flat[:, None, None] / 4
        acting = np.flatnonzero(~basis.is_spectator & (cut.basis.costs <= cut.budget))
        for family in np.unique(basis.family[acting]):
            own = acting[basis.family[acting] == family]
            maps = hierarchy.maps(self._snapshot).families[family]
            rates, shapes = np.linalg.eig(G[np.ix_(own, own)])
            driving = (maps.amplitudes @ [basis.left, basis.right])[:, own]
            felt = maps.amplitudes.conj() @ basis.weights[:, own]
            residues = np.linalg.solve(shapes, driving.T).T * (felt @ shapes)
            rows, columns = np.nonzero(D[maps.channel])
            poles = 1 / (shift + rates[:, None] + 1j * (energies[rows] - energies[columns]))
            response[:, maps.channel, rows, columns] += residues @ poles
        return response * rule.factors(1 + hierarchy.odd)[0][:, None, None, None]

    def _decay(self, operators: BlockOperators) -> Array:
        rows, columns = self._layout.elements.rows, self._layout.elements.columns
        damping = operators.damping(rows, columns) if len(operators.jumps) else 0
        return 1j * (operators.energies[rows] - operators.energies[columns]) + damping

    @cached_property
    def _sides(self) -> list[list[tuple[csr_array, csr_array]]]:
        """For each direction and sector, the product from the left and that from the right."""
        elements, basis = self._layout.elements, self._operators.basis
        assert basis is not None
        one, found = np.eye(len(basis)), []
        for left in (basis.conj().T, basis):
            maps = [elements.product([pair]) for pair in ((left, one), (one, left.conj().T))]
            found.append(
                [(maps[0].within(q, n), maps[1].within(q, n)) for q, n in enumerate(elements.sizes)]
            )
        return found
