"""The back end of a device that has no leads. Its hierarchy is ρ alone, for every method:

    dρ/dt = −i [H, ρ] + Σ_L (L ρ L† − ½ {L†L, ρ})

Each jump operator L conserves the parity of the electron number, since only leads add or remove
single electrons. With no leads there are no modes, no accuracy to choose and no current to count,
so those arguments of the common interface have no effect here.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, kron
from scipy.sparse.linalg import splu

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import FACTORED, Backend, Builder
from dynamics.hierarchy.blocks import Blocks
from dynamics.hierarchy.equations import DensityCoordinates, Memoryless
from dynamics.hierarchy.fock import FockSpace

# The memory for one entry of the superoperator, with its LU factors at the few shifts that a run
# keeps.
_BYTES_PER_ENTRY = 200


class LindbladBackend(Backend[FockSpace, "_Lindblad"]):
    """The back end that solves the Lindblad equation by sparse LU factors."""

    tuning = FACTORED

    def memory(self, modes: Modes, in_time: bool) -> float:
        # The factors are dense among all elements of ρ that H and the jump operators connect.
        space = self.space
        is_in_state = space.matrices(np.ones(space.rows.size)) != 0
        connected = Blocks(is_in_state, *space.device.jump_patterns)
        elements = np.bincount(connected.of_state[space.rows]).astype(float)
        return float(_BYTES_PER_ENTRY * elements @ elements)

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder["_Lindblad"]:
        coordinates = DensityCoordinates(self.space.rows, self.space.columns, self.space.dimension)
        return lambda snapshot, frozen: _Lindblad(self.space, coordinates, snapshot, modes)


class _Lindblad(Memoryless):
    """The Lindblad equation with the parameters of one instant, the `snapshot`.

    A state holds only the elements of ρ that the device's symmetries allow to be nonzero. They
    stand at `space.rows` and `space.columns`.
    """

    def __init__(
        self, space: FockSpace, coordinates: DensityCoordinates, snapshot: Snapshot, modes: Modes
    ) -> None:
        self._space = space
        self.coordinates = coordinates
        self.modes = modes
        self.operators = space.operators(snapshot, diagonalize=False)
        self._jumps = snapshot.jumps
        # The drain is ½ Σ L†L, so that dρ/dt = K ρ + ρ K† + Σ L ρ L†.
        self._K = -1j * snapshot.H - self.operators.drain

    def derivative(self, y: Array) -> Array:
        rho = self._space.matrices(y)
        change = self._K @ rho + rho @ self._K.conj().T
        for jump in self._jumps:
            change += jump @ rho @ jump.conj().T
        return change[self._space.rows, self._space.columns]

    def resolvent(self, shift: complex) -> LinearMap:
        shifted = shift * eye_array(self.coordinates.size) - self._generator
        return splu(csc_array(shifted)).solve

    def steady(self, accuracy: float) -> Array:
        raise AssertionError("Without leads the parity is conserved, so no steady state is unique.")

    def observe(self, y: Array) -> Array:
        return y

    @cached_property
    def _generator(self) -> csr_array:
        """The superoperator, as a sparse matrix that acts on a state."""
        space = self._space
        identity = eye_array(space.dimension)
        K = csr_array(self._K)
        whole = kron(K, identity) + kron(identity, K.conj())
        for jump in map(csr_array, self._jumps):
            whole += kron(jump, jump.conj())
        # `whole` acts on all of ρ, with its rows laid end to end.
        places = space.rows * space.dimension + space.columns
        return csr_array(whole)[places][:, places]
