"""The states of the system: which elements of its density are kept, and what is read off them.

A *density* is a flat array of the matrix elements that can become nonzero. The matrix is the
many-body ρ in `fock.py`, and the one-particle ⟨a†a⟩ in `one_particle.py`. Several densities are
stacked with the elements along the last axis. A *snapshot* is all parameters of the device at one
instant.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.scales import Scales

# The most snapshots that are diagonalized to find a job's energy scales. More would follow a drive
# more closely, at one diagonalization each.
_MOST_DIAGONALIZED = 13


class SeveralSteadyStates(InputError):
    """The long-time state depends on the start, so asking for "the" steady state has no answer."""


class Space(ABC):
    """What the solvers need to know about the system's states, whichever matrix describes them."""

    dimension: int  # the number of rows of the full matrix
    rows: Array  # the row of each element that is kept
    columns: Array  # the column of each
    mixed: Array  # the density at infinite temperature
    conserves_charge: bool  # whether only the leads change the number of electrons

    @abstractmethod
    def occupations_of(self, densities: Array) -> Array:
        """Return each orbital's occupation, as (…, orbital), for densities as (…, element)."""

    @abstractmethod
    def lowest_eigenvalue(self, densities: Array) -> float:
        """Return the least eigenvalue of the many-body ρ among densities as (time, element)."""

    @abstractmethod
    def many_body(self, densities: Array) -> tuple[Array, Array, Array] | None:
        """Return the rows, columns and elements of the many-body ρ, or None if it is too large."""

    @abstractmethod
    def hamiltonian(self, snapshot: Snapshot) -> Array:
        """Return the Hamiltonian on the states of this space, as (dimension, dimension)."""

    @abstractmethod
    def transitions(self, snapshot: Snapshot) -> Array:
        """Return the energies that it takes to add an electron from a lead.

        For a device with no leads, return the Bohr frequencies instead.
        """

    @abstractmethod
    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        """Tell whether every start relaxes to the same state at these parameters."""

    @abstractmethod
    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        """Tell whether a drive that passes through these snapshots can erase every start.

        It cannot if some part of the system is out of the leads' reach at all of them.
        """

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        """Return the charge per time that pairing terms and jump operators create."""
        return np.zeros(density.shape[:-1])

    def matrices(self, densities: Array) -> Array:
        """Return the full matrices of the densities, as (…, dimension, dimension)."""
        return scatter(densities, self.rows, self.columns, self.dimension)

    def bohr_bounds(self, snapshot: Snapshot) -> Array:
        """Return, for each kept element of the density, a bound on how fast H can change it."""
        H = self.hamiltonian(snapshot)
        levels = H.diagonal()
        hopping = np.abs(H).sum(axis=1) - np.abs(levels)
        splittings = np.abs(levels[self.rows] - levels[self.columns])
        return splittings + hopping[self.rows] + hopping[self.columns]

    def scales(self, snapshots: Sequence[Snapshot], **times: float) -> Scales:
        """Return the energy scales of a job with these snapshots; `times` go to `Scales.of`.

        Finding the transitions takes a diagonalization, so only a sample of the snapshots is
        diagonalized. Each of the others is given all the transitions of that sample.
        """
        distinct = {snapshot.system_key: snapshot for snapshot in snapshots}
        sample = list(distinct.values())[:: 1 + len(distinct) // _MOST_DIAGONALIZED]
        by_key = {snapshot.system_key: self.transitions(snapshot) for snapshot in sample}
        pooled = np.concatenate(list(by_key.values()))
        transitions = [by_key.get(snapshot.system_key, pooled) for snapshot in snapshots]
        return Scales.of(snapshots, transitions, **times)

    def require_unique_steady_state(self, snapshot: Snapshot, remedy: str) -> None:
        """Raise `SeveralSteadyStates`, with the advice `remedy`, unless there is only one."""
        require_leads(snapshot.device, "steady state", remedy)
        if not self.has_unique_steady_state(snapshot):
            raise SeveralSteadyStates(
                "This device has more than one steady state: part of it never reaches a lead (a "
                "dark state, an uncoupled orbital or vibration), so the outcome depends on the "
                f"start. {remedy}"
            )


def require_leads(device: Device, wanted: str, remedy: str) -> None:
    """Raise `SeveralSteadyStates` if the device has no leads.

    `wanted` names the state that was asked for, such as "steady state", and `remedy` is advice.
    """
    if not device.leads:
        raise SeveralSteadyStates(
            f"A device with no leads keeps its electrons, so its {wanted} depends on the start. "
            f"{remedy}"
        )


def scatter(elements: Array, rows: Array, columns: Array, dimension: int) -> Array:
    """Return matrices that hold `elements`, given as (…, element), and are zero elsewhere."""
    full = np.zeros((*elements.shape[:-1], dimension, dimension), dtype=complex)
    full[..., rows, columns] = elements
    return full
