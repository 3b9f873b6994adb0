"""From the solvers' arrays to what users see."""

import copy
import warnings
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.errors import PhysicsWarning
from dynamics.hierarchy.base import HilbertSpace
from dynamics.propagation.start import gaussian_state
from dynamics.results.base import Presentable, Result
from dynamics.results.density import Density

GAUSSIAN_ORBITALS = 6  # up to here, 'exact' also builds the many-body ρ

AnyResult = TypeVar("AnyResult", bound=Presentable)


def named_observables(
    device: Device, space: HilbertSpace, observed: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Currents by lead, in the device's units, and occupations by orbital."""
    leads = len(device.leads)
    currents = observed[..., :leads].real * device.units.per_energy
    occupations = space.occupations_of(observed[..., leads : leads + space.rows.size])
    return by_name(device.lead_names, currents), by_name(device.hamiltonian.orbitals, occupations)


def by_name(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    """The last axis of `values`, as a dictionary."""
    return dict(zip(names, np.moveaxis(values, -1, 0).copy(), strict=True))


def stored_density(device: Device, space: HilbertSpace, densities: Array) -> Density | None:
    dims = device.hamiltonian.dims
    if space.method != "exact":
        return Density(dims, space.rows, space.columns, densities)
    if space.dimension > GAUSSIAN_ORBITALS:
        return None
    a = device.hamiltonian.annihilators
    number = np.einsum("mij,mij->j", a, a.conj()).real
    rows, columns = np.nonzero(np.abs(number[:, None] - number) < 1e-9)
    if np.abs(number - number.round()).max() > 1e-9:  # N is not diagonal in this basis
        rows, columns = np.nonzero(np.ones((number.size, number.size)))
    shape = (space.dimension, space.dimension)
    elements = [gaussian_state(a, density.reshape(shape))[rows, columns] for density in densities]
    return Density(dims, rows, columns, np.array(elements))


def provenance(result: Result, kind: Any = Result) -> dict[str, Any]:
    """The fields that `result` has as a `kind`, to build a richer result from."""
    return {field.name: copy.copy(getattr(result, field.name)) for field in fields(kind)}


def announce(result: AnyResult) -> AnyResult:
    """Raise the result's warnings in the caller of a public function, who may never print it."""
    for member in result.members():
        for sentence in member.warnings:
            warnings.warn(sentence, PhysicsWarning, stacklevel=3)
    return result
