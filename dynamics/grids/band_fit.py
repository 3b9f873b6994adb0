"""Any band as a constant plus pairs of poles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components

from dynamics.arrays import Array
from dynamics.device.lead import Band, FunctionBand, Lorentzian, TabulatedBand
from dynamics.errors import InputError
from dynamics.threads import one_blas_thread

# Least-squares fits of a real function by pairs of poles: Gustavsen and Semlyen's vector fitting.
#
# SciPy's AAA minimizes the largest error instead, so at a band's hard edge it spends its poles on a
# jump that no current depends on, and puts some on the real axis.

_MAX_SAMPLES = 3000  # for moving poles; residues and errors use every sample
_RELOCATIONS = 8


def fit_poles(x: Array, y: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Ever more poles, with residues and errors, for y ≈ 2 Re Σ residues/(x − poles).

    The structure of y should span about 1 in x.
    """
    # Thinning keeps the samples where y bends most, and an even share of the rest.
    bending = np.abs(np.diff(y, 2, prepend=y[0], append=y[-1]))
    importance = np.cumsum(np.sqrt(bending) / np.sqrt(bending).sum() + 1 / x.size)
    kept = np.unique((importance * _MAX_SAMPLES / 2).astype(int), return_index=True)[1]
    few = (x[kept], y[kept]) if x.size > _MAX_SAMPLES else (x, y)
    poles = np.array([x[np.abs(y).argmax()] + 0.3j])
    while True:
        for _ in range(_RELOCATIONS):
            poles = _relocated(*few, poles)
        design, weight = _design(x, poles), _weights(x)
        coefficients = np.linalg.lstsq(weight[:, None] * design, weight * y)[0]
        error = design @ coefficients - y
        real, imaginary = coefficients.reshape(2, -1)
        yield poles, (real + 1j * imaginary) * poles.imag, error
        # New poles start where the squared error is, as narrow as their neighbours.
        count = 1 + poles.size // 4
        squared = np.cumsum((weight * error) ** 2)
        places = x[np.searchsorted(squared, squared[-1] * (np.arange(count) + 0.5) / count)]
        widths = np.abs(places[:, None] - poles).min(axis=1) * np.linspace(0.4, 0.6, count)
        poles = np.append(poles, places + 1j * widths)


def _relocated(x: Array, y: Array, poles: Array) -> Array:
    """Fit σ·y and σ with the same poles; the zeros of σ are better poles for y."""
    design, weight = _design(x, poles), _weights(x)
    both = weight[:, None] * np.hstack([design, -y[:, None] * design])
    sigma = np.linalg.lstsq(both, weight * y)[0][2 * poles.size :]
    real, imaginary = np.diag(poles.real), np.diag(poles.imag)
    feed = np.append(2 * poles.imag, np.zeros(poles.size))
    zeros = np.linalg.eigvals(
        np.block([[real, imaginary], [-imaginary, real]]) - np.outer(feed, sigma)
    )
    # Two real zeros become one pair, and no pole may hide between the samples.
    low, high = np.sort(zeros[zeros.imag == 0].real).reshape(-1, 2).T
    moved = np.append(zeros[zeros.imag > 0], (low + high) / 2 + 0.5j * (high - low))
    spacing = np.interp(moved.real, x, np.gradient(x))
    return moved.real + 1j * np.maximum(moved.imag, spacing)


def _design(x: Array, poles: Array) -> Array:
    terms = poles.imag / (x[:, None] - poles)
    return np.hstack([2 * terms.real, -2 * terms.imag])


def _weights(x: Array) -> Array:
    return np.sqrt(np.minimum(np.gradient(x), 1.0))


_MAX_POLES = 60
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
    with one_blas_thread():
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
    unresolved = np.abs(CubicSpline(omega, values)(middle) - lines).max()
    slack = 2 * unresolved + 2 * fit.largest_error * values.max()
    offsets = np.ptp(omega) * np.geomspace(1e-3, 1e3, 200)
    beyond = fit(np.append(omega[0] - offsets, omega[-1] + offsets))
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
    # Nearly equal samples would pass for a fine resolution.
    points = points[np.diff(points, prepend=-np.inf) > 1e-8 * span]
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
    for _ in range(14):
        # Halve the steps around kinks and jumps.
        middle, values = (omega[1:] + omega[:-1]) / 2, band(omega)
        bent = np.abs(band(middle) - (values[1:] + values[:-1]) / 2) > 1e-4 * peak
        around = np.convolve(bent, np.ones(5), "same") > 0
        if not around.any() or omega.size > 20_000:
            break
        omega = np.union1d(omega, middle[around])
    return omega, band(omega), flat


def _fit_samples(
    omega: Array, values: Array, flat: float, accuracy: float, most_poles: int = _MAX_POLES
) -> RationalBand:
    height = np.abs(values - flat)
    if height.max() <= 1e-12 * values.max():
        return RationalBand(flat)
    # The fit works on numbers near 1, whatever the energy unit.
    width = np.ptp(omega[height > 0.05 * height.max()]) or np.diff(omega).min()
    best = RationalBand(largest_error=math.inf, mean_error=math.inf)
    for poles, residues, error in fit_poles(omega / width, (values - flat) / values.max()):
        # Past the noise in the data, more poles only cost time.
        if poles.size > min(most_poles, _MAX_POLES, 8 + 3 * best.poles.size):
            break
        mean = _mean_error((omega - omega[height.argmax()]) / width, error)
        if mean < best.mean_error / 1.3 or mean <= accuracy:
            scaled = residues * width * values.max()
            best = RationalBand(flat, poles * width, scaled, float(np.abs(error).max()), mean)
        if mean <= accuracy:
            break
    # Poles that nearly coincide have huge cancelling weights, on which deep tiers stall.
    for radius in 0.4 * 0.7 ** np.arange(20):
        if (wider := _spread(best, radius)) is None:
            break
        error = (wider(omega).real - values) / values.max()
        if (mean := _mean_error((omega - omega[height.argmax()]) / width, error)) <= accuracy:
            return replace(wider, largest_error=float(np.abs(error).max()), mean_error=mean)
    return best


def _spread(band: RationalBand, radius: float) -> RationalBand | None:
    """Each tight cluster of poles on a circle, with the same moments; None if there is none."""
    poles, residues = band.poles.copy(), band.residues.copy()
    _, labels = connected_components(np.abs(poles[:, None] - poles) < radius / 2 * poles.imag)
    clusters = [labels == label for label in np.flatnonzero(np.bincount(labels) > 1)]
    for members in clusters:
        centre, count = poles[members].mean(), members.sum()
        unit, circle = radius * centre.imag, np.exp(2j * np.pi * np.arange(count) / count)
        moments = residues[members] @ np.vander((poles[members] - centre) / unit)
        poles[members] = centre + unit * circle
        residues[members] = np.linalg.solve(np.vander(circle).T, moments)
    return replace(band, poles=poles, residues=residues) if clusters else None


def _mean_error(x: Array, error: Array) -> float:
    """The largest average over a tenth of the band. Far tails count less, as they do in results."""
    running = np.append(0, np.cumsum(np.diff(x) * (error[1:] + error[:-1]) / 2))
    averages = (np.interp(x + 0.1, x, running) - running) / 0.1
    return float(np.max(np.abs(averages) / (1 + np.abs(x))))


# The fit of a band that the bias changes. A new fit would differ by more than the band does.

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
