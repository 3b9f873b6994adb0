"""The states of a job's system: which elements of its density are kept, and what they tell."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.scales import Scales


class SeveralSteadyStates(InputError):
    """Asking for "the" steady state has no answer."""


def require_leads(device: Device, wanted: str, remedy: str) -> None:
    """Refuse to look for a `wanted` state that does not depend on the start, if none can exist."""
    if not device.leads:
        raise SeveralSteadyStates(
            f"A device with no leads keeps its electrons, so its {wanted} depends on the start. "
            f"{remedy}"
        )


class Space(ABC):
    """A *density* is the kept elements of ρ, or of ⟨a†a⟩, along the last axis of an array."""

    dimension: int
    rows: Array  # with `columns`, the elements that are kept
    columns: Array
    mixed: Array  # the density at infinite temperature
    conserves_charge: bool

    @abstractmethod
    def occupations_of(self, densities: Array) -> Array:
        """Each orbital's occupation, along the last axis."""

    @abstractmethod
    def lowest_eigenvalue(self, densities: Array) -> float:
        """The least eigenvalue of the many-body ρ, over rows of densities."""

    @abstractmethod
    def many_body(self, densities: Array) -> tuple[Array, Array, Array] | None:
        """The rows, columns and elements of the many-body ρ; None if it is too large to build."""

    @abstractmethod
    def hamiltonian(self, snapshot: Snapshot) -> Array:
        """The matrix on its states."""

    @abstractmethod
    def transitions(self, snapshot: Snapshot) -> Array:
        """The energies that it takes to add an electron; with no leads, the Bohr frequencies."""

    @abstractmethod
    def has_unique_steady_state(self, snapshot: Snapshot) -> bool: ...

    @abstractmethod
    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        """False if no lead can get to some part of the system at any of these snapshots."""

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        """The charge per time that pairing terms and jump operators create."""
        return np.zeros(density.shape[:-1])

    def matrices(self, densities: Array) -> Array:
        return scatter(densities, self.rows, self.columns, self.dimension)

    def bohr_bounds(self, snapshot: Snapshot) -> Array:
        """Return, for each kept element of the density, a bound on how fast H can change it."""
        H = self.hamiltonian(snapshot)
        levels = H.diagonal()
        hopping = np.abs(H).sum(axis=1) - np.abs(levels)
        splittings = np.abs(levels[self.rows] - levels[self.columns])
        return splittings + hopping[self.rows] + hopping[self.columns]

    def scales(self, snapshots: Sequence[Snapshot], **times: float) -> Scales:
        """Finding the transitions takes a diagonalization, so only some snapshots are asked."""
        distinct = {snapshot.system_key: snapshot for snapshot in snapshots}
        asked = list(distinct.values())[:: 1 + len(distinct) // 13]
        transitions = {snapshot.system_key: self.transitions(snapshot) for snapshot in asked}
        every = np.concatenate(list(transitions.values()))
        each = [transitions.get(snapshot.system_key, every) for snapshot in snapshots]
        return Scales.of(snapshots, each, **times)

    def require_unique_steady_state(self, snapshot: Snapshot, remedy: str) -> None:
        require_leads(snapshot.device, "steady state", remedy)
        if not self.has_unique_steady_state(snapshot):
            raise SeveralSteadyStates(
                "This device has more than one steady state: part of it never reaches a lead (a "
                "dark state, an uncoupled orbital or vibration), so the outcome depends on the "
                f"start. {remedy}"
            )


def scatter(elements: Array, rows: Array, columns: Array, dimension: int) -> Array:
    """Full matrices from their kept elements, along the last axis."""
    full = np.zeros((*elements.shape[:-1], dimension, dimension), dtype=complex)
    full[..., rows, columns] = elements
    return full
