"""Write the shape b(ω) of any band as a constant plus pairs of poles.

    b(ω) = flat + Σ_k [r_k/(ω − z_k) + r*_k/(ω − z*_k)],    with Im z_k > 0.

A wide band is the constant alone. A Lorentzian band, Eq. (E1) of the paper (Jin et al., J. Chem.
Phys. 140, 244111 (2014)), is one pair. A table or a Python function is sampled, and then fitted by
least squares with ever more poles, until the fit is accurate enough. Every pole becomes a node of
the lead's grid, and so the fewest are wanted.

The poles are found by Gustavsen and Semlyen's vector fitting. SciPy's AAA minimizes the largest
error instead. At a band's hard edge it therefore spends its poles on a jump that no current depends
on, and puts some of them on the real axis.
"""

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

# More poles fit better, but make the hierarchy larger.
_MAX_POLES = 60
_LEAST_GAIN = 1.3  # the factor by which a fit with more poles must be better, to replace the best

# These trade the quality of the poles against the time of a fit.
_MAX_SAMPLES = 3000  # for moving the poles; residues and errors use every sample
_RELOCATIONS = 8  # the steps of vector fitting for each number of poles
_MOST_HALVINGS = 14  # of the steps between a function's samples, around its kinks
_MOST_FUNCTION_SAMPLES = 20_000  # beyond so many, the halving stops
_CORNERS = 8  # the sharpest corners of a table, around which its samples crowd

# A table may stand for a smooth curve, which takes fewer poles than the straight lines between its
# rows. These say when that is tried.
_FADED = 0.02  # of the peak: a table that ends below this has no hard edge
_LEAST_ROWS = 20
_ROWS_PER_POLE = 8  # with fewer rows for each pole, the fit would be free to stray between them

_STRUCTURE = 0.05  # of its height: where a band differs from its constant by more, it has structure
_AVERAGED_OVER = 0.1  # of the band's width: the stretch over which the mean error is taken

# The radii on which clusters of poles are spread, in their distance from the real axis. A wider
# circle has smaller weights, but a larger error; the first that is accurate enough is taken.
_SPREAD_RADII = 0.4 * 0.7 ** np.arange(20)

# For following a band that the bias changes:
_AROUND_POLE = np.tan(np.linspace(-1.55, 1.55, 63))  # samples, in its distance from the real axis
_LEAST_SINGULAR_VALUE = 1e-6  # a change in weaker directions would be too large to be linear


@dataclass(frozen=True)
class RationalBand:
    """The band b(ω) = flat + Σ [residues/(ω − poles) + c.c.], with poles above the real axis."""

    flat: float = 0.0
    poles: Array = field(default_factory=lambda: np.zeros(0, complex))
    residues: Array = field(default_factory=lambda: np.zeros(0, complex))
    largest_error: float = 0.0  # of a fit, relative to the band's peak
    mean_error: float = 0.0  # of a fit, after averaging over a tenth of the band's width

    def __call__(self, omega: Array) -> Array:
        """Return b(ω), continued analytically if ω is complex."""
        omega = np.asarray(omega)[..., None]
        terms = self.residues / (omega - self.poles)
        return self.flat + np.sum(terms + self.residues.conj() / (omega - self.poles.conj()), -1)

    def shifted(self, offset: float) -> "RationalBand":
        """Return the same band, moved up by the energy `offset`."""
        return replace(self, poles=self.poles + offset) if offset else self

    @property
    def extent(self) -> float:
        """How far from ω = 0 the band has structure."""
        return float(np.abs(self.poles).max(initial=0))


def rational_band(band: Band, accuracy: float) -> RationalBand:
    """Return a lead's band in rational form, which is exact if it is wide (None) or Lorentzian.

    Any other gets the fewest poles whose `mean_error` is within `accuracy`. If no fit reaches that,
    the best one is returned, with its error.
    """
    if band is None:
        return RationalBand(flat=1.0)
    if isinstance(band, Lorentzian):
        return RationalBand(0.0, np.array([1j * band.width]), np.array([band.width / 2j]))
    with one_blas_thread():
        return _fit(band, accuracy)


def followed(fit: RationalBand, band: Band, moved: Band) -> RationalBand:
    """Return the `fit` of `band`, changed to first order to suit the slightly different `moved`.

    This is for dI/dV where the bias changes a band. A new fit would differ from the old one by more
    than the band does. So the change of the band is fitted instead, by least squares:

        δb(ω) = δflat + 2 Re Σ [δr/(ω − z) + r δz/(ω − z)²].
    """
    if moved == band:
        return fit
    if type(moved) is not type(band):
        raise InputError(
            "The bias changes the kind of a lead's band, so there is no dI/dV here. Give that band "
            "in the same way at every bias."
        )
    if not isinstance(band, FunctionBand | TabulatedBand) or isinstance(moved, Lorentzian | None):
        return rational_band(moved, 0.0)  # It is exact, and needs no fit.
    around_poles = fit.poles.real[:, None] + fit.poles.imag[:, None] * _AROUND_POLE
    table_rows = [table.omega for table in (band, moved) if isinstance(table, TabulatedBand)]
    edges = np.unique(np.concatenate([around_poles, [-1, 0, 1], *table_rows], axis=None))
    omega = (edges[1:] + edges[:-1]) / 2
    weights = np.sqrt(np.diff(edges) / (1 + (omega / (fit.extent or 1)) ** 2))
    change = _values(moved, omega) - _values(band, omega)

    # The unknowns are the real parts of δr and δz, their imaginary parts, and any δflat.
    simple = 1 / (omega[:, None] - fit.poles)
    terms = 2 * np.hstack([simple, fit.residues * simple**2])
    constant = np.ones((omega.size, 1 if fit.flat else 0))
    columns = np.hstack([terms.real, -terms.imag, constant])
    columns *= weights[:, None]
    norms = np.linalg.norm(columns, axis=0)
    steps = np.linalg.lstsq(columns / norms, weights * change, _LEAST_SINGULAR_VALUE)[0] / norms
    real, imaginary, flat_step = np.split(steps, [terms.shape[1], 2 * terms.shape[1]])
    residue_steps, pole_steps = np.split(real + 1j * imaginary, 2)
    return replace(
        fit,
        flat=fit.flat + flat_step.sum(),
        poles=fit.poles + pole_steps,
        residues=fit.residues + residue_steps,
    )


def _values(band: FunctionBand | TabulatedBand, omega: Array) -> Array:
    """Return b(ω) as the user gave it. A table is joined by straight lines, and is zero outside."""
    if isinstance(band, FunctionBand):
        return band(omega)
    return np.interp(omega, band.omega, band.values, left=0, right=0)


@lru_cache(maxsize=32)
def _fit(band: TabulatedBand | FunctionBand, accuracy: float) -> RationalBand:
    """Sample a band and fit it. A table that fades at both ends is first tried as a smooth one."""
    if isinstance(band, FunctionBand):
        omega, values, flat = _sample_function(band)
        return _fit_samples(omega, values, flat, accuracy)
    omega = np.array(band.omega)
    values = np.array(band.values)
    if max(values[0], values[-1]) < _FADED * values.max() and omega.size >= _LEAST_ROWS:
        smooth = _fit_samples(omega, values, 0.0, accuracy, omega.size // _ROWS_PER_POLE)
        if _is_faithful(smooth, omega, values):
            return smooth
    omega, values = _sample_lines(omega, values)
    return _fit_samples(omega, values, 0.0, accuracy)


def _is_faithful(fit: RationalBand, omega: Array, values: Array) -> bool:
    """Tell whether a fit to a table's rows alone also behaves between and beyond them.

    It must meet the rows within 1% of the peak. Between them it may leave the straight lines about
    as far as a spline does, and beyond them it must not rise much above the table's ends.
    """
    middle = (omega[1:] + omega[:-1]) / 2
    on_lines = (values[1:] + values[:-1]) / 2
    unresolved = np.abs(CubicSpline(omega, values)(middle) - on_lines).max()
    slack = 2 * unresolved + 2 * fit.largest_error * values.max()
    offsets = np.ptp(omega) * np.geomspace(1e-3, 1e3, 200)
    beyond = fit(np.append(omega[0] - offsets, omega[-1] + offsets))
    return bool(
        fit.largest_error < 1e-2
        and np.abs(fit(middle) - on_lines).max() <= slack
        and np.abs(beyond).max() <= 1.1 * max(values[0], values[-1]) + slack
    )


def _sample_lines(omega: Array, values: Array) -> tuple[Array, Array]:
    """Return energies and values that sample a table, as straight lines that are zero outside.

    The samples are the inner rows, the points halfway between rows, and an even mesh. More of them
    crowd towards the two ends and the sharpest corners, and reach far beyond the table.
    """
    span = np.ptp(omega)
    slopes = np.concatenate([[0], np.diff(values) / np.diff(omega), [0]])
    sharpest = np.argsort(-np.abs(np.diff(slopes)))[:_CORNERS]
    corners = omega[np.union1d([0, omega.size - 1], sharpest)]
    steps = span * np.geomspace(1e-6, 1e2, 90)
    near_corners = (corners[:, None] + np.append(-steps, steps)).ravel()
    mesh = np.linspace(omega[0], omega[-1], 1002)[1:-1]
    halfway = (omega[1:] + omega[:-1]) / 2
    points = np.unique(np.concatenate([near_corners, omega[1:-1], mesh, halfway]))
    # Nearly equal samples would pass for a fine resolution.
    points = points[np.diff(points, prepend=-np.inf) > 1e-8 * span]
    return points, np.interp(points, omega, values, left=0, right=0)


def _sample_function(band: FunctionBand) -> tuple[Array, Array, float]:
    """Return energies and values that sample a function where it varies, and its value far out."""
    # The unit of energy is unknown, so 27 decades are probed on each side, at 100 points each.
    probe = np.geomspace(1e-12, 1e15, 2701)
    probe = np.concatenate([-probe[::-1], probe])
    values = band(probe)
    flat = values[-1]
    peak = values.max()
    negligible = 1e-9 * peak
    # The other end, and a point half a decade further in, must have the same value.
    if peak == 0 or abs(values[0] - flat) > negligible or abs(values[-50] - flat) > negligible:
        raise InputError(
            "band must be positive somewhere, and fall to zero (or to one constant) far out on "
            "both sides. Give a narrow band far from μ as a table."
        )
    flat = 0.0 if flat < negligible else float(flat)
    height = np.abs(values - flat)
    with_structure = np.abs(probe[height > _STRUCTURE * height.max()])
    if not with_structure.size:
        return probe, values, flat
    # An even mesh covers the structure. A second one crowds towards zero, and covers the far tails.
    mesh = np.append(np.linspace(-2, 2, 1200), np.sinh(np.linspace(-16, 16, 800)) / 1e3)
    omega = np.unique(mesh * with_structure.max())
    for _ in range(_MOST_HALVINGS):
        # Halve the steps around kinks and jumps, and the two steps on either side of them.
        middle = (omega[1:] + omega[:-1]) / 2
        values = band(omega)
        is_bent = np.abs(band(middle) - (values[1:] + values[:-1]) / 2) > 1e-4 * peak
        is_near_bend = np.convolve(is_bent, np.ones(5), "same") > 0
        if not is_near_bend.any() or omega.size > _MOST_FUNCTION_SAMPLES:
            break
        omega = np.union1d(omega, middle[is_near_bend])
    return omega, band(omega), flat


def _fit_samples(
    omega: Array, values: Array, flat: float, accuracy: float, most_poles: int = _MAX_POLES
) -> RationalBand:
    """Return the fit with the fewest poles that reaches `accuracy`, or else the best one.

    The band has these `values` at the energies `omega`, and tends to `flat` far out.
    """
    peak = values.max()
    height = np.abs(values - flat)
    if height.max() <= 1e-12 * peak:
        return RationalBand(flat)
    # The fit works on numbers near 1, whatever the unit of energy.
    width = np.ptp(omega[height > _STRUCTURE * height.max()]) or np.diff(omega).min()
    from_peak = (omega - omega[height.argmax()]) / width
    best = RationalBand(largest_error=math.inf, mean_error=math.inf)
    for poles, residues, error in _fits_with_more_poles(omega / width, (values - flat) / peak):
        # If many more poles than the best fit's have not helped, the rest is noise in the data.
        if poles.size > min(most_poles, _MAX_POLES, 8 + 3 * best.poles.size):
            break
        mean = _mean_error(from_peak, error)
        if mean < best.mean_error / _LEAST_GAIN or mean <= accuracy:
            largest = float(np.abs(error).max())
            best = RationalBand(flat, poles * width, residues * width * peak, largest, mean)
        if mean <= accuracy:
            break
    # Poles that nearly coincide have huge cancelling weights, on which deep tiers stall.
    for radius in _SPREAD_RADII:
        spread = _with_clusters_spread(best, radius)
        if spread is None:
            break
        error = (spread(omega).real - values) / peak
        mean = _mean_error(from_peak, error)
        if mean <= accuracy:
            return replace(spread, largest_error=float(np.abs(error).max()), mean_error=mean)
    return best


def _with_clusters_spread(band: RationalBand, radius: float) -> RationalBand | None:
    """Return the band with each tight cluster of poles moved onto a circle, or None if it has none.

    `radius` is in units of the cluster's distance from the real axis. The new residues keep the
    moments Σ r (z − centre)ⁿ, so the cluster looks the same from afar.
    """
    poles = band.poles.copy()
    residues = band.residues.copy()
    _, labels = connected_components(np.abs(poles[:, None] - poles) < radius / 2 * poles.imag)
    clusters = [labels == label for label in np.flatnonzero(np.bincount(labels) > 1)]
    for members in clusters:
        centre = poles[members].mean()
        count = members.sum()
        unit = radius * centre.imag
        circle = np.exp(2j * np.pi * np.arange(count) / count)
        moments = residues[members] @ np.vander((poles[members] - centre) / unit)
        poles[members] = centre + unit * circle
        residues[members] = np.linalg.solve(np.vander(circle).T, moments)
    return replace(band, poles=poles, residues=residues) if clusters else None


def _mean_error(x: Array, error: Array) -> float:
    """Return the largest average of `error` over a tenth of the band's width.

    `x` is the distance from the peak, in that width. Far tails count less, as they do in results.
    """
    integral = np.append(0, np.cumsum(np.diff(x) * (error[1:] + error[:-1]) / 2))
    averages = (np.interp(x + _AVERAGED_OVER, x, integral) - integral) / _AVERAGED_OVER
    return float(np.max(np.abs(averages) / (1 + np.abs(x))))


def _fits_with_more_poles(x: Array, y: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield fits y ≈ 2 Re Σ residues/(x − poles) with ever more poles, without end.

    Each is its poles, its residues, and its error at each x. The structure of y should span about 1
    in x.
    """
    # Thinning keeps the samples where y bends most, and an even share of the rest.
    bending = np.abs(np.diff(y, 2, prepend=y[0], append=y[-1]))
    importance = np.cumsum(np.sqrt(bending) / np.sqrt(bending).sum() + 1 / x.size)
    thinned = np.unique((importance * _MAX_SAMPLES / 2).astype(int), return_index=True)[1]
    few_x = x[thinned] if x.size > _MAX_SAMPLES else x
    few_y = y[thinned] if x.size > _MAX_SAMPLES else y
    weight = _sample_weights(x)
    poles = np.array([x[np.abs(y).argmax()] + 0.3j])  # one broad pole, at the peak
    while True:
        for _ in range(_RELOCATIONS):
            poles = _relocated(few_x, few_y, poles)
        design = _design_matrix(x, poles)
        coefficients = np.linalg.lstsq(weight[:, None] * design, weight * y)[0]
        error = design @ coefficients - y
        real, imaginary = coefficients.reshape(2, -1)
        yield poles, (real + 1j * imaginary) * poles.imag, error
        # A quarter more poles start where the squared error is, about half as wide as their
        # distance from the nearest old one.
        count = 1 + poles.size // 4
        squared = np.cumsum((weight * error) ** 2)
        places = x[np.searchsorted(squared, squared[-1] * (np.arange(count) + 0.5) / count)]
        widths = np.abs(places[:, None] - poles).min(axis=1) * np.linspace(0.4, 0.6, count)
        poles = np.append(poles, places + 1j * widths)


def _relocated(x: Array, y: Array, poles: Array) -> Array:
    """Return better poles for y, by one step of vector fitting.

    It fits σ·y and a function σ that tends to 1 with the same `poles`, which is a linear problem.
    Those poles cancel in y = (σ·y)/σ, so the zeros of σ are the new ones.
    """
    design = _design_matrix(x, poles)
    weight = _sample_weights(x)
    both = weight[:, None] * np.hstack([design, -y[:, None] * design])
    of_sigma = np.linalg.lstsq(both, weight * y)[0][2 * poles.size :]
    # The zeros are the eigenvalues of a real matrix that has the poles, less a term of rank one.
    real = np.diag(poles.real)
    imaginary = np.diag(poles.imag)
    with_poles = np.block([[real, imaginary], [-imaginary, real]])
    feed = np.append(2 * poles.imag, np.zeros(poles.size))
    zeros = np.linalg.eigvals(with_poles - np.outer(feed, of_sigma))
    # Two real zeros become one complex pair, and no pole may hide between the samples.
    low, high = np.sort(zeros[zeros.imag == 0].real).reshape(-1, 2).T
    moved = np.append(zeros[zeros.imag > 0], (low + high) / 2 + 0.5j * (high - low))
    spacing = np.interp(moved.real, x, np.gradient(x))
    return moved.real + 1j * np.maximum(moved.imag, spacing)


def _design_matrix(x: Array, poles: Array) -> Array:
    """Return the matrix that gives 2 Re Σ c·Im z/(x − z) from all Re c, followed by all Im c.

    The factor Im z gives the columns of all poles z the same height.
    """
    terms = poles.imag / (x[:, None] - poles)
    return np.hstack([2 * terms.real, -2 * terms.imag])


def _sample_weights(x: Array) -> Array:
    """Return √dx, which makes a sum of squares an integral. It is capped in the sparse tails."""
    return np.sqrt(np.minimum(np.gradient(x), 1.0))
