"""The equations at evenly spaced times of one period. A state has a row for each time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import call

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Device, waveforms_of
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot, channel_terms
from dynamics.hierarchy.equations import Equations
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.observables import dissipated
from dynamics.hierarchy.space import Space
from dynamics.integrators.fourier import (
    UNEVEN_FRACTIONS,
    fast_odd_count,
    harmonics,
    interpolated,
    orders,
    samples_from,
    tail,
)
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.shapes import Sine

# How fast and how far a smooth periodic drive moves a device.

_PER_CYCLE, _OF_FUNCTION, _MOST_SAMPLES = 15, 135, 3000
_BATH_SAMPLES = (45, 135, 405, 1215, 3645)
_BARRIER_SAMPLES = 512
_NEARLY_CLOSED = 1e-3  # of the largest Γ(t): below this, √Γ turns about as sharply as at a kink
_ROUNDING = 1e-13  # of a parameter's size: a harmonic below this is no tone
_RESOLVED = 1e-11  # of a function's size: how well its samples must give it between them
_SMOOTH = 1e-7  # of a parameter's swing: what its highest harmonics stay below
_COUNTS = 1e-2  # of that swing: a harmonic of this size is part of the drive


@dataclass(frozen=True)
class Shaking:
    """The `frequency`, `amplitude` and `width` are energies."""

    frequency: float  # ħΩ of the whole period
    order: int  # the highest harmonic that is a tone of the drive, however weak
    amplitude: float  # by which a transition moves, against another or against a μ
    width: float  # of the sharpest feature that it passes: a Fermi edge, or an avoided crossing
    typical: Snapshot  # whose parameters are nearest to their mean
    of_baths: Array  # the size of each harmonic of their rates, against the mean; from the zeroth
    # The equations hold √Γ, which has a kink where a smooth Γ touches zero. These are the fractions
    # of the period at which one does, or nearly does.
    closings: Array

    def order_of_baths(self, accuracy: float) -> int:
        """Their rates follow the eigenstates of H, and so can turn much faster than the drive."""
        return int(np.flatnonzero(self.of_baths > accuracy).max(initial=0))

    @property
    def quanta(self) -> float:
        """The harmonics in the phase of a transition."""
        return self.amplitude / self.frequency

    @property
    def turns(self) -> float:
        """For how many radians a transition rings. It is small if the state follows the drive."""
        rate = self.amplitude * self.frequency * self.order
        return min(self.quanta, rate / self.width**2)

    @property
    def is_slow_sweep(self) -> bool:
        """Whether the equations change much, but so slowly that the state follows them."""
        return self.turns < 1 and self.amplitude > 2 * max(self.frequency, self.width)


def shaking_of(segments: list[Segment], space: Space) -> Shaking | None:
    """Describe the drive over the `segments` of one period.

    Returns None if a parameter has an edge or a kink, since its harmonics then fade too slowly.
    """
    device = segments[0].device
    start = segments[0].start
    period = segments[-1].stop - start
    if not all(x.smooth for x in segments[:-1]) or any(x.is_abrupt for x in segments[1:]):
        return None
    moving = [x for x in waveforms_of(device) if x.cycle or not x._comes_to_rest()]
    if any(x.cycle and not isinstance(x, Sine) for x in moving):
        return None
    counts = [_PER_CYCLE * period / x.cycle if x.cycle else _OF_FUNCTION for x in moving]
    count = max(*counts, 2 * period / min(x.max_step for x in segments), _PER_CYCLE)
    functions = [x for x in moving if not x.cycle]
    while count <= _MOST_SAMPLES and not _are_resolved(functions, start, period, count):
        count *= 3
    if count > _MOST_SAMPLES:
        return None
    count = fast_odd_count(count - 1e-3)
    snapshots = [Snapshot(device, start + period * n / count) for n in range(count)]
    H, is_pair = _energies(snapshots, space)
    mu = np.array([x.mu for x in snapshots])
    parameters = [H, mu, np.abs([x.channels for x in snapshots]) ** 2]
    if plain := device.jumps.count - device.jumps.thermal:
        probe = np.random.default_rng(0).normal(size=H.shape[1:])
        parameters.append(np.array([dissipated(x.jumps[:plain], probe) for x in snapshots]))
    changes = []  # Each kind of parameter is taken about its mean, and relative to its swing.
    rounding = 0.0
    for samples in (x.reshape(count, -1) for x in parameters):
        deviations = samples - samples.mean(axis=0)
        if (swing := np.abs(deviations).max()) > 1e-12 * np.abs(samples).max():
            changes.append(deviations / swing)
            rounding = max(rounding, _ROUNDING * np.abs(samples).max() / swing)
    if not changes or tail(change := np.hstack(changes), 0.3).max() > _SMOOTH:
        return None
    n, levels = orders(count), harmonics(np.einsum("tii->ti", H))
    rows, columns = np.nonzero(is_pair)
    hopping = np.abs(harmonics(H * ~np.eye(len(is_pair), dtype=bool))).max(axis=(1, 2))
    each = np.abs(levels[:, rows] - levels[:, columns]).max(axis=1) + 2 * hopping
    each += np.abs(harmonics(mu)).max(axis=1)
    coupling = np.mean([x.coupling for x in snapshots])
    width = math.pi * min(lead.kT for lead in device.leads) + coupling / 2
    return Shaking(
        frequency=math.tau * device.units.hbar / period,
        order=_highest_tone(change, rounding),
        amplitude=float(each[n != 0].sum()),
        width=float(min(width, hopping[0] + coupling / 2) if hopping.any() else width),
        typical=snapshots[int(np.linalg.norm(change, axis=1).argmin())],
        of_baths=_harmonics_of_baths(device, start, period),
        closings=_closing_instants(device, start, period),
    )


def _are_resolved(functions: list[Waveform], start: float, period: float, least: float) -> bool:
    """Tell whether so many samples of each Python function give its values between them too.

    A weak, fast tone can pass for a slow one among the samples, but not at other times.
    """
    count = fast_odd_count(least - 1e-3)
    for function in functions:
        samples = function.sampled(start + period * np.arange(count) / count)
        samples = samples.reshape(count, -1)
        between = function.sampled(start + period * UNEVEN_FRACTIONS)
        misses = interpolated(samples, UNEVEN_FRACTIONS) - between.reshape(len(between), -1)
        if np.abs(misses).max() > _RESOLVED * np.abs(samples).max():
            return False
    return True


def _highest_tone(change: Array, rounding: float) -> int:
    """Return the highest harmonic that is a tone of the drive, given as (time, parameter).

    That is any large one, and any that stands out from the two below it, however weak it is: it may
    be in resonance with a transition. The others are only the fading overtones of a smooth shape.
    """
    sizes = np.abs(harmonics(change)).max(axis=1)
    half = len(sizes) // 2
    sizes = np.maximum(sizes[1 : half + 1], sizes[:half:-1])  # from the first harmonic on
    below = np.maximum(np.pad(sizes, (1, 0))[:-1], np.pad(sizes, (2, 0))[:-2])
    is_tone = (sizes > _COUNTS) | (sizes > np.maximum(below, rounding))
    return int(np.flatnonzero(is_tone).max(initial=0)) + 1


def _closing_instants(device: Device, start: float, period: float) -> Array:
    """Return the fraction of the period at which each Γ(t) is least, if it nearly closes."""
    fractions = np.arange(_BARRIER_SAMPLES) / _BARRIER_SAMPLES
    widths = [width.sampled(start + period * fractions) for width, _ in channel_terms(device)[1:]]
    return fractions[[x.argmin() for x in widths if x.min() < _NEARLY_CLOSED * x.max()]]


def _harmonics_of_baths(device: Device, start: float, period: float) -> Array:
    """Of L†L and LL†, at ever more times until the highest are negligible."""
    for count in _BATH_SAMPLES if device.jumps.thermal else ():
        times = (start + period * np.arange(count) / count).tolist()
        L = np.array([device.jumps.matrices(t)[-device.jumps.thermal :] for t in times])
        adjoint = L.conj().swapaxes(2, 3)
        sizes = np.abs([harmonics(L @ adjoint), harmonics(adjoint @ L)]).max(axis=(0, 3, 4))
        sizes = (sizes[: count // 2] / np.where(sizes[0], sizes[0], 1)).max(axis=1)
        if sizes[count // 3 :].max() < _SMOOTH or count == _BATH_SAMPLES[-1]:
            return np.asarray(sizes)
    return np.ones(1)


def _energies(snapshots: list[Snapshot], space: Space) -> tuple[Array, Array]:
    """H at each snapshot, and the pairs of its states between which there is a transition."""
    if not isinstance(space, FockSpace):  # no electron, or one in any orbital
        H = np.array([np.pad(space.hamiltonian(x), (0, 1)) for x in snapshots])
        return H, np.ones(H.shape[1:], bool)
    is_pair = np.any([x.channel_operators for x in snapshots[:3]], axis=(0, 1))
    is_pair[space.rows, space.columns] = True
    return np.array([x.H for x in snapshots]), is_pair


class Cycle:
    """For any method. A back end may have one in another basis; see `Coordinates`."""

    def __init__(
        self,
        build: Callable[[Snapshot, bool], Equations],
        snapshots: Sequence[Snapshot],
        shaking: Shaking,
    ) -> None:
        self._build, self.snapshots, self._shaking = build, snapshots, shaking
        self.frequency, self.reference = shaking.frequency, build(shaking.typical, False)

    def enter(self, rows: Array) -> Array:
        return rows

    def leave(self, rows: Array) -> Array:
        return rows

    def derivative(self, rows: Array) -> Array:
        """A(t) y(t)."""
        return np.array([x.derivative(y) for x, y in zip(self._each, rows, strict=True)])

    def observe(self, rows: Array) -> Array:
        return np.array([x.observe(y) for x, y in zip(self._each, rows, strict=True)])

    def rough_inverse(self, source: Array, rate: float) -> LinearMap:
        """About that of ∂/∂t − A(t) + `source`·(the mean of Tr ρ); Tr `source` is `rate`."""
        return self._time_by_time() if self._shaking.is_slow_sweep else self._by_harmonic(rate)

    def _by_harmonic(self, rate: float) -> LinearMap:
        """That of the typical equations."""
        frozen = self._build(self._shaking.typical, True)
        shifts = 1j * self.frequency * orders(len(self.snapshots))
        solvers = [_rough_resolvent(frozen, shift or rate) for shift in shifts.tolist()]
        return lambda rows: samples_from(np.array(list(map(call, solvers, harmonics(rows)))))

    def _time_by_time(self) -> LinearMap:
        """Implicit Euler steps through one period."""
        shift = self.frequency * len(self.snapshots) / math.tau
        solvers = [_rough_resolvent(self._build(x, True), shift) for x in self.snapshots]

        def inverse(rows: Array) -> Array:
            found = np.zeros(rows.shape, dtype=complex)
            for n, (solve, b) in enumerate(zip(solvers, rows, strict=True)):
                found[n] = solve(b + shift * found[n - 1])
            return found

        return inverse

    @cached_property
    def _each(self) -> list[Equations]:
        return [self._build(snapshot, False) for snapshot in self.snapshots]


def _rough_resolvent(frozen: Equations, shift: complex) -> LinearMap:
    solve, coordinates = frozen.rough_resolvent(shift), frozen.coordinates
    return lambda b: coordinates.leave(solve(coordinates.enter(b)))
