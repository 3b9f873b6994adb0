"""The methods `heom3` and deeper: the generator of QuTiP's `HEOMSolver`, on our exponents.

QuTiP writes the equations. They are cut to the elements that can become nonzero, and then go
through the same integrators as every other method.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from qutip.solver.heom import FermionicBath, HEOMSolver
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Builder, Equations
from dynamics.hierarchy.many_body import ManyBodySpace
from dynamics.integrators.iterative import solve_iteratively
from dynamics.limits import require_memory
from dynamics.methods import tiers


class DeepSpace(ManyBodySpace):
    def __init__(
        self, method: str, snapshots: Sequence[Snapshot], start: Array | None = None
    ) -> None:
        super().__init__(method, snapshots, start)
        self._snapshots = snapshots

    @property
    def _depth(self) -> int:
        return 1  # our own sectors only serve to find ρ's

    def require_memory(self, modes: Modes) -> None:
        depth, count = tiers(self.method), modes.left.size
        operators = sum(math.comb(count, n) for n in range(depth + 1))
        require_memory(
            operators * (2000 * depth + self.dimension**2 * (200 + 150 * depth)),
            f"'{self.method}' with {operators:,} auxiliary operators of {self.dimension} states",
            "Use a looser tolerance, a higher kT, or 'heom2'.",
        )

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        self.require_memory(modes)
        generators = _Generators(self, self._snapshots, modes, tiers(self.method))
        return lambda snapshot, frozen: _Deep(generators, snapshot, accuracy)


class _Generators:
    """QuTiP's generator at H = 0 for each setting of the leads, on the reachable elements."""

    def __init__(
        self, space: DeepSpace, snapshots: Sequence[Snapshot], modes: Modes, depth: int
    ) -> None:
        self.space, self.modes = space, modes
        full = {}
        for snapshot in snapshots:
            if _lead_key(snapshot) not in full:
                solver = _solver(snapshot, modes, depth)
                full[_lead_key(snapshot)] = sparse.csr_array(solver.rhs(0).data_as("csr_matrix"))
        labels, size = np.array(solver.ados.labels, dtype=np.int8), space.dimension
        # QuTiP stacks the columns of each operator.
        top = space.columns * size + space.rows
        same_block = sparse.csr_array(space.sectors.block[:, None] == space.sectors.block)
        graph = sum(abs(matrix) for matrix in full.values()) + sparse.kron(
            sparse.eye_array(len(labels)), sparse.kron(same_block, same_block)
        )
        component = connected_components(graph, directed=False)[1]
        reached = np.flatnonzero(np.isin(component, component[top]))
        self.kept = np.append(top, reached[reached >= size**2])
        self.matrices = {key: matrix[self.kept][:, self.kept] for key, matrix in full.items()}
        operator, element = np.divmod(self.kept, size**2)
        self.column, self.row = np.divmod(element, size)
        self.tier = labels.sum(axis=1)[operator]
        # QuTiP orders its exponents by channel, then node, then σ.
        channels = modes.lead.size // 2
        exponent = np.arange(labels.shape[1])
        family, node = (
            exponent % 2 * channels + exponent // 2 // modes.count,
            exponent // 2 % modes.count,
        )
        self.scale = np.exp(labels @ np.log(modes.scale[family, node]))[operator]
        self.first = np.flatnonzero(self.tier == 1)
        self.family = family[labels.argmax(axis=1)[operator[self.first]]]

    @cached_property
    def products(self) -> tuple[Array, Array, Array, Array]:
        """The pattern of [H, X] on the kept elements: target, source, entry of H, and sign."""
        size, block = self.space.dimension, self.space.sectors.block
        order = np.argsort(self.kept)
        parts = []
        for index, stride, sign in ((self.row, 1, 1), (self.column, size, -1)):
            target, inner = np.nonzero(block[index][:, None] == block)
            key = self.kept[target] + (inner - index[target]) * stride
            row, column = (index[target], inner)[::sign]
            source = order[np.searchsorted(self.kept, key, sorter=order)]
            parts.append((target, source, row * size + column, np.full(target.size, sign)))
        target, source, entry, signs = map(np.concatenate, zip(*parts, strict=True))
        return target, source, entry, signs


class _Deep(Equations):
    def __init__(self, generators: _Generators, snapshot: Snapshot, accuracy: float) -> None:
        self._generators, self._snapshot, self._accuracy = generators, snapshot, accuracy
        self.layout = [(generators.kept, 1)]
        target, source, entry, sign = generators.products
        self._leads = generators.matrices[_lead_key(snapshot)]
        values = -1j * sign * snapshot.H.ravel()[entry]
        self._system = sparse.coo_array((values, (target, source)), shape=self._leads.shape)

    @property
    def fastest(self) -> float:
        return float(np.abs(self._leads.diagonal()).max() + 2 * np.linalg.norm(self._snapshot.H, 2))

    @property
    def scale(self) -> Array:
        return self._generators.scale

    def derivative(self, y: Array) -> Array:
        return self._leads @ y + self._system @ y

    def resolvent(self, shift: complex) -> LinearMap:
        """GMRES, preconditioned by an exact solve of tiers 0 to 2 and the diagonal of the rest."""
        tier, scale = self._generators.tier, self.scale
        matrix = shift * sparse.eye_array(self.size) - self._leads - self._system
        if shift == 0:
            column = sparse.csr_array(self._source[:, None])
            matrix = matrix + column @ (column != 0).T
        matrix = (sparse.diags_array(1 / scale) @ matrix @ sparse.diags_array(scale)).tocoo()
        rows, columns = tier[matrix.row], tier[matrix.col]
        near = (np.maximum(rows, columns) <= 2) | (rows == columns)
        # The deepest tier goes first, so that the factors fill in only on the first tier.
        order = np.argsort(-tier, kind="stable")
        place = np.argsort(order)
        entries = (matrix.data[near], (place[matrix.row[near]], place[matrix.col[near]]))
        factors = splu(
            sparse.csc_array(entries, shape=matrix.shape), "NATURAL", diag_pivot_thresh=1e-6
        )
        matrix = matrix.tocsr()

        def precondition(b: Array) -> Array:
            return factors.solve(b[order])[place]

        return lambda b: (
            scale
            * solve_iteratively(
                lambda z: precondition(matrix @ z), precondition(b / scale), self._accuracy
            )
        )

    def steady(self, accuracy: float) -> Array:
        return self.resolvent(0.0)(self._source)

    def observe(self, y: Array) -> Array:
        g, channels = self._generators, self._snapshot.channel_operators
        adjoints = np.concatenate([channels, channels.conj().transpose(0, 2, 1)])
        flow = 1j * g.modes.sign[g.family] * adjoints[g.family, g.column[g.first], g.row[g.first]]
        of_lead = g.modes.lead[g.family] == np.arange(len(g.modes.grids))[:, None]
        return np.append(of_lead @ (flow * y[g.first]), y[: g.space.rows.size])

    @property
    def _source(self) -> Array:
        g = self._generators
        return ((g.tier == 0) & (g.row == g.column)) * (
            self._snapshot.coupling / g.space.dimension + 0j
        )


def _lead_key(snapshot: Snapshot) -> bytes:
    return snapshot.mu.tobytes() + snapshot.channels.tobytes()


def qutip_baths(snapshot: Snapshot, modes: Modes) -> list[Any]:
    """A `FermionicBath` for each channel, with the modes as its exponents."""
    rates, channels = modes.decay(snapshot.mu), len(snapshot.channels)
    dims = [snapshot.device.hamiltonian.dims] * 2
    return [
        FermionicBath(
            qutip.Qobj(operator, dims=dims).to("csr"),
            modes.left[plus],
            rates[plus],
            modes.left[plus + channels],
            rates[plus + channels],
            tag=snapshot.device.lead_names[modes.lead[plus]],
        )
        for plus, operator in enumerate(snapshot.channel_operators)
    ]


def _solver(snapshot: Snapshot, modes: Modes, depth: int) -> Any:
    # QuTiP drops matrix elements below an absolute size, which a small energy unit would reach.
    with qutip.CoreOptions(auto_tidyup=False):
        nothing = qutip.qzero(snapshot.device.hamiltonian.dims)
        return HEOMSolver(nothing, qutip_baths(snapshot, modes), max_depth=depth)
