"""Any band as a constant plus pairs of poles."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import AAA, CubicSpline

from dynamics.arrays import Array
from dynamics.device.bands import Band, FunctionBand, Lorentzian, TabulatedBand
from dynamics.errors import InputError

_MAX_POLES = 40
_MAX_SAMPLES = 1500  # for placing poles; residues and errors use every sample
_FADED = 0.02  # a table that ends below this fraction of its peak has no hard edge


@dataclass(frozen=True)
class RationalBand:
    """b(ω) = flat + Σ [residues/(ω − poles) + c.c.], with the poles above the real axis."""

    flat: float = 0.0
    poles: Array = field(default_factory=lambda: np.zeros(0, complex))
    residues: Array = field(default_factory=lambda: np.zeros(0, complex))
    largest_error: float = 0.0  # of a fit, relative to the band's peak
    mean_error: float = 0.0  # of a fit, after averaging over a tenth of the band's width

    def __call__(self, omega: Array) -> Array:
        """The band, continued to complex ω."""
        omega = np.asarray(omega)[..., None]
        terms = self.residues / (omega - self.poles)
        return self.flat + np.sum(terms + self.residues.conj() / (omega - self.poles.conj()), -1)

    def shifted(self, offset: float) -> "RationalBand":
        return replace(self, poles=self.poles + offset) if offset else self

    @property
    def extent(self) -> float:
        """How far from ω = 0 the band has structure."""
        return float(np.abs(self.poles).max(initial=0))


def rational_band(band: Band, accuracy: float) -> RationalBand:
    """The band itself if it is wide or Lorentzian; else the fewest poles that reach `accuracy`.

    A fit that cannot reach it is returned at its best, with its error.
    """
    if band is None:
        return RationalBand(flat=1.0)
    if isinstance(band, Lorentzian):
        return RationalBand(0.0, np.array([1j * band.width]), np.array([band.width / 2j]))
    return _fit(band, accuracy)


@lru_cache(maxsize=32)
def _fit(band: TabulatedBand | FunctionBand, accuracy: float) -> RationalBand:
    if isinstance(band, FunctionBand):
        return _fit_samples(*_sample_function(band), accuracy)
    omega, values = np.array(band.omega), np.array(band.values)
    if max(values[0], values[-1]) < _FADED * values.max() and omega.size >= 20:
        smooth = _fit_samples(omega, values, 0.0, accuracy, most_poles=omega.size // 8)
        if _is_faithful(smooth, omega, values):
            return smooth
    return _fit_samples(*_sample_lines(omega, values), 0.0, accuracy)


def _is_faithful(fit: RationalBand, omega: Array, values: Array) -> bool:
    """Whether a fit to a table's rows alone also behaves between and beyond them."""
    middle, lines = (omega[1:] + omega[:-1]) / 2, (values[1:] + values[:-1]) / 2
    doubt = np.abs(CubicSpline(omega, values)(middle) - lines).max()
    slack = 2 * doubt + 2 * fit.largest_error * values.max()
    reach = np.ptp(omega) * np.geomspace(1e-3, 1e3, 200)
    beyond = fit(np.append(omega[0] - reach, omega[-1] + reach))
    return bool(
        fit.largest_error < 1e-2
        and np.abs(fit(middle) - lines).max() <= slack
        and np.abs(beyond).max() <= 1.1 * max(values[0], values[-1]) + slack
    )


def _sample_lines(omega: Array, values: Array) -> tuple[Array, Array]:
    """Rows joined by straight lines, zero outside, with samples crowding towards the corners."""
    span = np.ptp(omega)
    slopes = np.concatenate([[0], np.diff(values) / np.diff(omega), [0]])
    corners = omega[np.union1d([0, omega.size - 1], np.argsort(-np.abs(np.diff(slopes)))[:8])]
    steps = span * np.geomspace(1e-6, 1e2, 90)
    near = (corners[:, None] + np.append(-steps, steps)).ravel()
    inner = omega[1:-1]
    points = np.concatenate([near, inner, np.linspace(omega[0], omega[-1], 1002)[1:-1]])
    points = np.unique(np.append(points, (omega[1:] + omega[:-1]) / 2))
    return points, np.interp(points, omega, values, left=0, right=0)


def _sample_function(band: FunctionBand) -> tuple[Array, Array, float]:
    """Samples on every scale of energy where the band varies, and its value far out."""
    probe = np.geomspace(1e-12, 1e15, 2701)
    probe = np.concatenate([-probe[::-1], probe])
    values = band(probe)
    flat, peak = values[-1], values.max()
    if peak == 0 or abs(values[0] - flat) > 1e-9 * peak or abs(values[-50] - flat) > 1e-9 * peak:
        raise InputError(
            "band must be positive somewhere, and fall to zero (or to one constant) far out on "
            "both sides. Give a narrow band far from μ as a table."
        )
    flat = 0.0 if flat < 1e-9 * peak else float(flat)
    varies = np.abs(probe[np.abs(values - flat) > 0.05 * np.abs(values - flat).max()])
    if not varies.size:
        return probe, values, flat
    width = varies.max()
    omega = np.append(np.linspace(-2, 2, 1200), np.sinh(np.linspace(-16, 16, 800)) / 1e3) * width
    omega = np.unique(omega)
    for _ in range(12):
        steep = np.abs(np.diff(band(omega))) > 0.01 * peak
        omega = np.unique(np.append(omega, (omega[1:] + omega[:-1])[steep] / 2))
    return omega, band(omega), flat


def _fit_samples(
    omega: Array, values: Array, flat: float, accuracy: float, most_poles: int = _MAX_POLES
) -> RationalBand:
    if np.abs(values - flat).max() <= 1e-12 * values.max():
        return RationalBand(flat)
    # AAA works best on numbers near 1, whatever the energy unit.
    width = np.ptp(omega[np.abs(values - flat) > 0.05 * np.abs(values - flat).max()])
    width = width or np.diff(omega).min()
    x, rest = omega / width, (values - flat) / values.max()
    every = math.ceil(x.size / _MAX_SAMPLES)
    best, count = RationalBand(flat, largest_error=math.inf, mean_error=math.inf), 1
    while count <= min(most_poles, _MAX_POLES) and best.mean_error > accuracy:
        fit = _fit_residues(x, rest, _place_poles(x[::every], rest[::every], count))
        if fit.mean_error < best.mean_error:
            best = fit
        count += 1 + count // 6
    scaled = best.residues * width * values.max()
    return replace(best, flat=flat, poles=best.poles * width, residues=scaled)


def _place_poles(x: Array, y: Array, count: int) -> Array:
    with warnings.catch_warnings():
        # AAA warns when it stops at max_terms, which is how it is used here.
        warnings.simplefilter("ignore", RuntimeWarning)
        poles = AAA(x, y, max_terms=2 * count + 1, rtol=1e-13, clean_up=False).poles()
    # A pole nearer the axis than the samples are to each other would hide between them.
    spacing = np.interp(poles.real, x, np.gradient(x))
    return poles[np.isfinite(poles) & (poles.imag > spacing / 4)]


def _fit_residues(x: Array, y: Array, poles: Array) -> RationalBand:
    terms = poles.imag / (x[:, None] - poles)
    weight = np.sqrt(np.minimum(np.gradient(x), 1.0))[:, None]
    design = np.hstack([2 * terms.real, -2 * terms.imag])
    real, imaginary = np.linalg.lstsq(weight * design, weight[:, 0] * y)[0].reshape(2, -1)
    error = design @ np.append(real, imaginary) - y
    running = np.append(0, np.cumsum(np.diff(x) * (error[1:] + error[:-1]) / 2))
    # An error far out in the tails is divided by its distance when it reaches the system.
    nearness = 1 / (1 + np.abs(x - x[np.argmax(np.abs(y))]))
    mean = np.abs(np.interp(x + 0.1, x, running) - running) / 0.1 * nearness
    residues = (real + 1j * imaginary) * poles.imag
    return RationalBand(0.0, poles, residues, float(np.abs(error).max()), float(mean.max()))
