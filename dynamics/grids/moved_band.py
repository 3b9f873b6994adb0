"""The fit of a band that the bias changes. A new fit would differ by more than the band does."""

from dataclasses import replace

import numpy as np

from dynamics.arrays import Array
from dynamics.device.bands import Band, FunctionBand, Lorentzian, TabulatedBand
from dynamics.errors import InputError
from dynamics.grids.band_fit import RationalBand, rational_band

_AROUND_POLE = np.tan(np.linspace(-1.55, 1.55, 63))  # in its distance from the real axis
_LEAST_SINGULAR_VALUE = 1e-6  # a change in weaker directions would be too large to be linear


def followed(fit: RationalBand, band: Band, moved: Band) -> RationalBand:
    """The `fit` of `band`, with poles and residues changed to first order to suit `moved`."""
    if moved == band:
        return fit
    if type(moved) is not type(band):
        raise InputError(
            "The bias changes the kind of a lead's band, so there is no dI/dV here. Give that band "
            "in the same way at every bias."
        )
    if not isinstance(band, FunctionBand | TabulatedBand) or isinstance(moved, Lorentzian | None):
        return rational_band(moved, 0.0)
    around = fit.poles.real[:, None] + fit.poles.imag[:, None] * _AROUND_POLE
    rows = [x.omega for x in (band, moved) if isinstance(x, TabulatedBand)]
    edges = np.unique(np.concatenate([around, [-1, 0, 1], *rows], axis=None))
    omega = (edges[1:] + edges[:-1]) / 2
    weights = np.sqrt(np.diff(edges) / (1 + (omega / (fit.extent or 1)) ** 2))
    simple = 1 / (omega[:, None] - fit.poles)
    terms = 2 * np.hstack([simple, fit.residues * simple**2])
    columns = np.hstack([terms.real, -terms.imag, np.ones((omega.size, int(fit.flat != 0)))])
    columns *= weights[:, None]
    norms, change = np.linalg.norm(columns, axis=0), _values(moved, omega) - _values(band, omega)
    steps = np.linalg.lstsq(columns / norms, weights * change, _LEAST_SINGULAR_VALUE)[0] / norms
    real, imaginary, flat = np.split(steps, [terms.shape[1], 2 * terms.shape[1]])
    residues, poles = np.split(real + 1j * imaginary, 2)
    return replace(
        fit, flat=fit.flat + flat.sum(), poles=fit.poles + poles, residues=fit.residues + residues
    )


def _values(band: FunctionBand | TabulatedBand, omega: Array) -> Array:
    if isinstance(band, FunctionBand):
        return band(omega)
    return np.interp(omega, band.omega, band.values, left=0, right=0)
