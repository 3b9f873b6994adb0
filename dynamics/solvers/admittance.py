"""The response of a steady state to a small drive, at any frequency."""

from functools import cached_property
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.solution import Answer, Magnitudes
from dynamics.arrays import Array
from dynamics.assessment import laws
from dynamics.device.device import Device, check_device
from dynamics.grids.basis import LeadsApart
from dynamics.hierarchy.observables import current_floor
from dynamics.inputs.drives import drive_name, drive_unit, electrode_of, small_drive
from dynamics.methods import method_named
from dynamics.progress import Progress
from dynamics.questions.conductance import bias_scale, bias_step
from dynamics.questions.steady import Response
from dynamics.results.admittance import Admittance
from dynamics.solvers.describe import announce, by_name, with_shapes
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.frequencies import linear_response
from dynamics.stationary.state import Stationary, settled_snapshot

_OF_OTHER_KIND = 1e-3  # where one kind of response vanishes, its floor is this much of the other's


def admittance(
    device: Device,
    omega: Any,
    method: str = "scba",
    at: float | None = None,
    *,
    drive: Any = "bias",
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> Admittance:
    """Return the linear response of the steady state to a parameter that oscillates.

    A small drive δx·cos ωt changes each current and occupation by δx·Re[response·e^{−iωt}].

    Args:
        device: the system and its leads.
        omega: the frequencies, as energies ħω in the device's unit.
        method: the approximation, as in `evolve`.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        drive: what oscillates. It is a run-file key such as "gates.P", "sites.dot.energy" or
            "leads.L.mu", or a `Qobj` that is added to H. At ω = 0, the response to "bias" is dI/dV.
        tolerance: the error allowed, relative to the largest current at each ω; for
            occupations, relative to their peak.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A result with the complex arrays `current[lead]` and `occupation[orbital]` over `omega`, per
        unit of the drive. If the device has `units` and the drive is a voltage, the quantum
        capacitance that it sees is in `capacitance[electrode]`, in aF.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=0, gamma=0.5, kT=0)
        >>> response = dyn.admittance(level, [0], "exact")
        >>> print(f"{response.current['L'][0].real:.3f}")  # e²/h, which is 1/2π
        0.159
    """
    with Progress(progress) as bar:
        options: dict[str, Any] = {"drive": drive, "max_tier": max_tier, "progress": bar}
        return announce(AdmittanceJob(device, omega, method, at, tolerance, **options).solve())


class AdmittanceJob(SteadyJob):
    """A row of its response has the currents, the occupations and ⟨∂H/∂x⟩, for one ω."""

    def __init__(
        self,
        device: Device,
        omega: Any,
        method: str,
        at: float | None,
        tolerance: float | None,
        drive: Any = "bias",
        **options: Any,
    ) -> None:
        self._omega = checks.axis("omega", omega)
        snapshot = settled_snapshot(check_device(device), at)
        self._given = drive
        self._drive = small_drive(snapshot, drive, bias_step(snapshot, method_named(method)))
        response = Response(
            self._computed,
            self._magnitudes,
            energies=self._omega,
            nearby=self._drive.nearby,
            modes_follow=False,
            is_krylov=self._omega.size > 1,
            leads_apart=LeadsApart.BY_MODES,  # spectators ring at frequencies of their own
        )
        super().__init__(device, method, at, tolerance, response=response, **options)

    def describe(self, found: Answer) -> Admittance:
        question, drive, rows = self.question, self._drive, found.values["response"]
        device = question.request.device
        errors = found.uncertainties["response"].reshape(rows.shape)
        (currents, occupations, _), (of_currents, of_occupations, _) = map(
            self._parts, (rows, errors)
        )
        port, capacitance = self._port(rows, errors)
        diagnostics = laws.admittance_failures(
            question, drive.nearby, drive.step, self._omega, *port
        )
        unit = device.units.current_per_energy
        fields: dict[str, Any] = {
            "current": by_name(device.lead_names, currents * unit),
            "occupation": by_name(device.hamiltonian.orbitals, occupations),
            "capacitance": {},
        }
        uncertainty = {
            "current": with_shapes(fields["current"], of_currents.T * unit),
            "occupation": with_shapes(fields["occupation"], of_occupations.T),
        }
        if (electrode := electrode_of(self._given)) and device.units.energy:
            values, own = (x * device.units.attofarads for x in capacitance)
            fields["capacitance"] = {electrode: values}
            uncertainty["capacitance"] = with_shapes(fields["capacitance"], [own])
        return Admittance(
            **self.response_fields(found, diagnostics, "admittance"),
            **fields,
            uncertainty=uncertainty,
            omega=self._omega,
            drive=drive_name(self._given),
            drive_unit=drive_unit(self._given, device.units),
        )

    def _computed(self, steady: Stationary) -> Array:
        space, observables = self.question.space, self.question.observables
        # Of like size as the currents, so that one accuracy suits them all.
        weight = np.ones(observables.leads + len(steady.snapshot.device.hamiltonian.orbitals) + 1)
        weight[observables.leads :] = observables.coupling

        def read(row: Array) -> Array:
            density = row[observables.density]
            occupations = space.occupations_of(density) + 1j * space.occupations_of(-1j * density)
            return weight * np.hstack(
                [row[: observables.leads], occupations, self._force @ density]
            )

        found = linear_response(steady, self._drive.nearby, self._omega, read)
        return found / (2 * self._drive.step * weight)

    @cached_property
    def _force(self) -> Array:
        """∂H/∂x, as weights on the density."""
        space = self.question.space
        upper, lower = map(space.hamiltonian, self._drive.nearby)
        return (upper - lower)[space.columns, space.rows] / (2 * self._drive.step)

    def _port(self, rows: Array, errors: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The conductance and the capacitance that the drive sees, each with its uncertainty."""
        (upper, lower), omega = self._drive.nearby, self._omega
        shares = (upper.mu - lower.mu) / (2 * self._drive.step)
        current, of_current = self._parts(rows)[0] @ shares, self._parts(errors)[0] @ np.abs(shares)
        force, of_force = rows[:, -1], errors[:, -1]
        conductance = current.real - omega * force.imag, of_current + np.abs(omega) * of_force
        # A lead's current has a capacitive part only at ω ≠ 0.
        inverse = 1 / np.where(omega, omega, np.nan) if shares.any() else 0 * omega
        stored = -force.real - current.imag * inverse, of_force + of_current * np.abs(inverse)
        return conductance, stored

    def _parts(self, rows: Array) -> list[Array]:
        return np.split(rows, [self.question.observables.leads, -1], axis=1)

    def _magnitudes(self, sizes: Array, _: float) -> Magnitudes:
        question, coupling = self.question, self.question.scales.coupling
        parts = self._parts(sizes.reshape(self._omega.size, -1))
        least = current_floor(coupling, question.request.tolerance)
        least /= max(bias_scale(question.snapshot, question.method), coupling)
        current, occupation = parts[0].max(), coupling * parts[1].max()
        of_current = max(current, _OF_OTHER_KIND * occupation, least)
        # The currents and occupations speak for the force.
        floors = of_current, max(occupation, of_current) / coupling, np.inf
        floor = np.hstack([np.full(x.shape, size) for x, size in zip(parts, floors, strict=True)])
        own = floor.copy()
        own[:, : parts[0].shape[1]] = parts[0].max(axis=1, keepdims=True)
        return Magnitudes(own.ravel(), floor.ravel(), floor.ravel())
