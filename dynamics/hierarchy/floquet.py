"""The Floquet modes of H(t): the basis in which a periodically driven system stands still."""

import numpy as np
from scipy.linalg import block_diag

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks
from dynamics.integrators.fourier import circulant, harmonics, orders, slopes, swings

_NEW = 0.5  # so much of a mode must lie outside those before it


def floquet_frame(blocks: Blocks, H: Array, frequency: float) -> tuple[Array, Array, Array]:
    """From H at evenly spaced times: the quasienergies, and at each time the modes and a rest.

    The modes are columns, each shifted by so many quanta that it has the fewest harmonics. The rest
    is what H has beyond the quasienergies in that moving basis. It is small if the modes are good.
    """
    diagonal = np.einsum("tii->ti", H).real
    energies, modes, rest = diagonal.mean(axis=0), np.zeros_like(H), np.zeros_like(H)
    phases = swings(diagonal, frequency).real
    np.einsum("tii->ti", modes)[:] = np.exp(-1j * phases)
    for states in blocks.states:
        block = np.ix_(np.arange(len(H)), states, states)
        if np.count_nonzero(H[block]) > np.count_nonzero(diagonal[:, states]):
            # A phase that the whole block shares may be too fast for these times.
            shared = (diagonal - energies)[:, states].mean(axis=1)[:, None, None]
            own = H[block] - shared * np.eye(states.size)
            energies[states], vectors = _of_block(own, frequency)
            miss = own @ vectors - vectors * energies[states] - 1j * slopes(vectors, frequency)
            rest[block] = vectors.conj().swapaxes(1, 2) @ miss
            modes[block] = vectors * np.exp(-1j * phases[:, states].mean(axis=1))[:, None, None]
    return energies, modes, (rest + rest.conj().swapaxes(1, 2)) / 2


def _of_block(H: Array, frequency: float) -> tuple[Array, Array]:
    """Eigenvectors of H(t) − i ∂/∂t."""
    count, size, _ = H.shape
    n = orders(count)
    energies, vectors = np.linalg.eigh(
        block_diag(*H) + np.kron(circulant(frequency * n + 0j), np.eye(size))
    )
    vectors = vectors.reshape(count, size, -1) * np.sqrt(count)
    widths = n**2 @ np.sum(np.abs(harmonics(vectors)) ** 2, axis=1)
    rest, chosen = vectors[0], []
    for _ in range(size):  # all copies of a mode are parallel at any one time
        lengths = np.linalg.norm(rest, axis=0)
        chosen.append(int(np.argmin(np.where(lengths > _NEW * lengths.max(), widths, np.inf))))
        new = rest[:, chosen[-1]] / lengths[chosen[-1]]
        rest = rest - np.outer(new, new.conj() @ rest)
    left, _, right = np.linalg.svd(vectors[:, :, chosen])
    return energies[chosen], left @ right
