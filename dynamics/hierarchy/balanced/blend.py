"""The generator at any instant, as a sum of those at a few others.

A is linear in μ, H, the channels, their squares and the squares of the jump operators. So whatever
mixture of known snapshots gives those numbers also gives A, and nothing is assembled at each step.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.flows import dissipated

_ROUNDING = 1e-11


class Blend:
    """`assemble` makes A at a snapshot. One that the `samples` do not span is added when met."""

    def __init__(
        self, assemble: Callable[[Snapshot], csr_array], samples: Sequence[Snapshot]
    ) -> None:
        self._assemble, self._base = assemble, assemble(samples[0])
        first = samples[0]
        self._probes = None  # different dissipators differ on random operators
        if first.device.jumps_move or len({x.jumps.tobytes() for x in samples}) > 1:
            self._probes = np.random.default_rng(0).normal(size=(4, *first.H.shape))
        # Each kind of number counts on its own scale, or a weak coupling would pass for rounding.
        sizes = np.max([[np.abs(part).max() for part in self._parts(x)] for x in samples], axis=0)
        self._units = np.where(sizes > 0, sizes, 1).tolist()
        self._origin = self._numbers(first)
        self._noise = _ROUNDING * np.linalg.norm(self._origin)
        self._directions = np.zeros((0, self._origin.size))  # orthonormal
        self._changes: list[csr_array] = []  # of A along each
        # The farthest first, since a small difference of two matrices is mostly rounding.
        offsets = np.array([self._numbers(x) - self._origin for x in samples])
        while (lengths := np.linalg.norm(self._beyond(offsets), axis=1)).max() > self._noise:
            self._add(samples[lengths.argmax()], offsets[lengths.argmax()])
        self._mean = offsets.mean(axis=0)

    @property
    def mean(self) -> csr_array:
        """Of A over the samples."""
        weights = self._directions @ self._mean
        return sum(
            (w * change for w, change in zip(weights, self._changes, strict=True)), self._base
        )

    def at(self, snapshot: Snapshot) -> list[tuple[float, csr_array]]:
        """Weights and matrices whose sum is A."""
        offset = self._numbers(snapshot) - self._origin
        if np.linalg.norm(self._beyond(offset)) > self._noise + _ROUNDING * np.linalg.norm(offset):
            self._add(snapshot, offset)
        weights = (self._directions @ offset).tolist()
        return [(1.0, self._base), *zip(weights, self._changes, strict=True)]

    def _beyond(self, offset: Array) -> Array:
        return offset - offset @ self._directions.T @ self._directions

    def _add(self, snapshot: Snapshot, offset: Array) -> None:
        change = self._assemble(snapshot) - self._base
        for weight, known in zip(self._directions @ offset, self._changes, strict=True):
            change -= weight * known
        new = self._beyond(self._beyond(offset))
        length = np.linalg.norm(new)
        change.data[np.abs(change.data) < 1e-13 * np.abs(change.data).max(initial=0)] = 0
        change.eliminate_zeros()
        self._directions = np.vstack([self._directions, new / length])
        self._changes.append(change / length)

    def _numbers(self, snapshot: Snapshot) -> Array:
        parts = [part / unit for part, unit in zip(self._parts(snapshot), self._units, strict=True)]
        return np.concatenate(parts, axis=None, dtype=complex).view(float)

    def _parts(self, snapshot: Snapshot) -> list[Array]:
        rows = snapshot.channels
        parts = [snapshot.mu, snapshot.H, rows, np.outer(rows, rows.conj())]
        return parts if self._probes is None else [*parts, dissipated(snapshot.jumps, self._probes)]
