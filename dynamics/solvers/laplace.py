"""The solution in the Laplace domain."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy import diagnostics
from dynamics.accuracy.refine import (
    DEFAULT_TOLERANCE,
    accuracies,
    band_error,
    observed_distance,
    refine,
)
from dynamics.arrays import Array
from dynamics.device.device import Device, Snapshot, check_device, waveforms_of
from dynamics.device.functions import Function
from dynamics.errors import InputError
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.spaces import scales_of, space_for
from dynamics.inputs.record import record_input
from dynamics.propagation.start import starting_density
from dynamics.results.density import Density
from dynamics.results.laplace import LaplaceSolution
from dynamics.results.observables import by_name

_Level = tuple[float, list[Grid], Array]


def laplace(
    device: Device,
    omega: Any,
    method: str = "scba",
    initial: Any = "empty",
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> LaplaceSolution:
    """ρ(ω) = ∫₀^∞ dt e^{iωt/ħ} ρ(t), from a product state, with parameters constant for t ≥ 0.

    Args:
        omega: energies, real or with a positive imaginary part. At 0 the steady state has its pole.
        initial: "empty", a list of filled orbitals, or a QuTiP state.
        tolerance: the numerical error allowed in ω·ρ(ω).
    """
    snapshot, omega = _constant_snapshot(check_device(device)), _frequencies(omega)
    tolerance = checks.tolerance("tolerance", tolerance)
    start = starting_density(device, initial, method == "exact")
    if start is None:
        raise InputError('laplace starts from a product state: "empty", filled orbitals or a Qobj.')
    space = space_for(method, [snapshot], start)
    scales = scales_of(space, [snapshot], drive=np.abs(omega).max())
    leads, points = len(device.leads), -1j * omega

    def levels() -> Iterator[_Level]:
        for accuracy in accuracies(tolerance):
            grids = pole_grids(snapshot, scales, accuracy)
            equations = space.builder(Modes(grids, device.channel_lead), accuracy)(snapshot, True)
            y = equations.enter(equations.product_state(start[space.rows, space.columns]))
            source = equations.derivative(0 * y)  # only 'exact' has one
            # These are s·y(s), which is normalized like a state.
            solved = (equations.resolvent(s)(s * y + source) for s in points)
            yield accuracy, grids, np.array([equations.observe(x) for x in solved])

    def distance(fine: _Level, coarse: _Level) -> float:
        own = observed_distance(fine[2], coarse[2], leads, scales.coupling, tolerance)
        return max(own, band_error(fine[1], fine[0], tolerance))

    (_, grids, observed), _, error = refine(levels(), distance, tolerance, "ρ(ω)")
    values = observed / points[:, None] * device.units.hbar
    densities = values[:, leads:]
    occupations = space.occupations_of(densities) + 1j * space.occupations_of(-1j * densities)
    dims = device.hamiltonian.dims
    return LaplaceSolution(
        method=method,
        units=device.units,
        tolerance=tolerance,
        error=error,
        warnings=[],
        notes=diagnostics.grid_notes(device, grids),
        trust=diagnostics.trust(space, [snapshot]),
        input=record_input(device, methods=[method], initial=initial, tolerance=tolerance),
        omega=omega,
        current=by_name(device.lead_names, values[:, :leads] * device.units.per_energy),
        occupation=by_name(device.hamiltonian.orbitals, occupations),
        density=None if method == "exact" else Density(dims, space.rows, space.columns, densities),
    )


def _constant_snapshot(device: Device) -> Snapshot:
    if any(
        isinstance(waveform, Function) or any(m.stop > 0 for m in waveform.motions(np.zeros(1)))
        for waveform in waveforms_of(device)
    ):
        raise InputError("laplace needs parameters that are constant from t = 0 on; use evolve.")
    return Snapshot(device, 0.0)


def _frequencies(given: Any) -> Array:
    omega = checks.axis("omega", np.real(given)) + 1j * checks.axis("omega", np.imag(given))
    if (omega == 0).any() or (omega.imag < 0).any():
        raise InputError(
            "omega must not be 0, where ρ(ω) has the pole of the steady state, nor lie below the "
            "real axis. Leave 0 out, or add a small positive imaginary part."
        )
    return omega
