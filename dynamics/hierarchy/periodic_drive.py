"""A smooth periodic drive: how strongly it shakes a device, and the equations over one period.

Under such a drive, the periodic solution of dy/dt = A(t) y is a Fourier series, which is stored as
its values at evenly spaced times. `PeriodicDrive` measures the drive, so that the caller can tell
how many harmonics that takes. `Cycle` applies A(t) at all of those times, and preconditions the
solve for the periodic solution. A *snapshot* is all parameters of the device at one instant.
"""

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

# How often a period is sampled to measure the drive. More samples see higher harmonics, and each
# costs the device's matrices at one instant.
_SAMPLES_PER_CYCLE = 15  # of a sine
_SAMPLES_OF_FUNCTION = 135  # at first, for a waveform with no known period of its own
_MOST_SAMPLES = 3000  # a drive that needs more does not count as smooth
_BATH_SAMPLES = (45, 135, 405, 1215, 3645)  # tried in turn, for the rates of thermal baths
_BARRIER_SAMPLES = 512  # to find where a Γ(t) closes

_NEARLY_CLOSED = 1e-3  # of the largest Γ(t): below this, √Γ turns about as sharply as at a kink
_LEAST_SWING = 1e-12  # of a parameter's size: one that moves by less is constant
_ROUNDING = 1e-13  # of a parameter's size: a harmonic below this is no tone
_RESOLVED = 1e-11  # of a function's size: how well its samples must give it between them
_TAIL_SHARE = 0.3  # the share of the harmonics, the highest, by which smoothness is judged
_SMOOTH = 1e-7  # of a parameter's swing: what those harmonics stay below
_LARGE_HARMONIC = 1e-2  # of that swing: a harmonic of this size is always part of the drive


@dataclass(frozen=True)
class PeriodicDrive:
    """How fast and how far a smooth periodic drive moves a device.

    The `frequency`, `amplitude` and `width` are energies. A *tone* is a harmonic that the drive
    itself contains, rather than a fading overtone of a smooth shape.
    """

    frequency: float  # ħΩ, where 2π/Ω is the whole period
    order: int  # the highest harmonic that is a tone, however weak
    amplitude: float  # how far a transition's energy moves, against another or against a μ
    width: float  # of the sharpest feature that it passes: a Fermi edge, or an avoided crossing
    typical: Snapshot  # the instant whose parameters are nearest to their mean
    of_baths: Array  # each harmonic of the thermal baths' rates over their mean, from the zeroth on
    # The equations hold √Γ, which has a kink where a smooth Γ touches zero. These are the fractions
    # of the period at which one does, or nearly does.
    closings: Array

    def order_of_baths(self, accuracy: float) -> int:
        """Return the highest harmonic of the baths' rates that exceeds `accuracy`.

        Those rates follow the eigenstates of H, and so can turn much faster than the drive.
        """
        return int(np.flatnonzero(self.of_baths > accuracy).max(initial=0))

    @property
    def quanta(self) -> float:
        """The amplitude in units of ħΩ, which is how many harmonics a transition's phase has."""
        return self.amplitude / self.frequency

    @property
    def turns(self) -> float:
        """The phase, in radians, that a transition gains while it rings after crossing a μ.

        Its energy moves at `sweep_rate`, and it rings for the time ħ/width. The phase is small if
        the state follows the drive, and is at most that of a whole sweep.
        """
        sweep_rate = self.amplitude * self.frequency * self.order
        return min(self.quanta, sweep_rate / self.width**2)

    @property
    def is_slow_sweep(self) -> bool:
        """Whether the equations change much, but so slowly that the state follows them."""
        return self.turns < 1 and self.amplitude > 2 * max(self.frequency, self.width)


class Cycle:
    """The equations of any method at the evenly spaced `snapshots` of one period.

    A state over the period is an array of `rows`, one for each time. `build` is the back end's
    maker of equations; see `backend.py`. A back end may have a subclass that works in another
    basis, to and from which `enter` and `leave` convert.

    Attributes:
        frequency: ħΩ of the period.
        reference: The equations at the typical instant.
    """

    def __init__(
        self,
        build: Callable[[Snapshot, bool], Equations],
        snapshots: Sequence[Snapshot],
        periodic_drive: PeriodicDrive,
    ) -> None:
        self._build = build
        self.snapshots = snapshots
        self._periodic_drive = periodic_drive
        self.frequency = periodic_drive.frequency
        # The second argument of `build` says whether the equations must be solved, or only applied.
        self.reference = build(periodic_drive.typical, False)

    def enter(self, rows: Array) -> Array:
        return rows

    def leave(self, rows: Array) -> Array:
        return rows

    def derivative(self, rows: Array) -> Array:
        """Return A(t) y(t) at each time."""
        pairs = zip(self._equations_by_time, rows, strict=True)
        return np.array([equations.derivative(y) for equations, y in pairs])

    def observe(self, rows: Array) -> Array:
        """Return the observables at each time."""
        pairs = zip(self._equations_by_time, rows, strict=True)
        return np.array([equations.observe(y) for equations, y in pairs])

    def rough_inverse(self, source: Array, rate: float) -> LinearMap:
        """Return a preconditioner: a rough inverse of ∂/∂t − A(t) + `source`·(the mean of Tr ρ).

        The last term fixes the trace, which the others leave free. `rate` is Tr `source`. Since the
        inverse is only rough, it need not use that term: any shift that makes it regular will do.
        """
        return (
            self._time_by_time() if self._periodic_drive.is_slow_sweep else self._by_harmonic(rate)
        )

    def _by_harmonic(self, rate: float) -> LinearMap:
        """Return the inverse for a constant, typical A, which is (inΩ − A)⁻¹ on harmonic n.

        That is singular for n = 0, where `rate` serves as the shift.
        """
        frozen = self._build(self._periodic_drive.typical, True)
        shifts = 1j * self.frequency * orders(len(self.snapshots))
        solvers = [_rough_resolvent(frozen, shift or rate) for shift in shifts.tolist()]
        return lambda rows: samples_from(np.array(list(map(call, solvers, harmonics(rows)))))

    def _time_by_time(self) -> LinearMap:
        """Return the inverse that takes implicit Euler steps through one period, from zero."""
        shift = self.frequency * len(self.snapshots) / math.tau  # ħ over the step
        solvers = [
            _rough_resolvent(self._build(snapshot, True), shift) for snapshot in self.snapshots
        ]

        def inverse(rows: Array) -> Array:
            solution = np.zeros(rows.shape, dtype=complex)
            for n, (solve, b) in enumerate(zip(solvers, rows, strict=True)):
                solution[n] = solve(b + shift * solution[n - 1])
            return solution

        return inverse

    @cached_property
    def _equations_by_time(self) -> list[Equations]:
        return [self._build(snapshot, False) for snapshot in self.snapshots]


def periodic_drive_of(segments: list[Segment], space: Space) -> PeriodicDrive | None:
    """Measure the drive over the `segments` of one period.

    Return None if nothing moves, or if a parameter has an edge or a kink, since its harmonics then
    fade too slowly.
    """
    device = segments[0].device
    start = segments[0].start
    period = segments[-1].stop - start
    count = _sample_count(segments, start, period)
    if count is None:
        return None
    snapshots = [Snapshot(device, start + period * n / count) for n in range(count)]
    H, is_transition = _hamiltonians(snapshots, space)
    mu = np.array([snapshot.mu for snapshot in snapshots])
    parameters = [H, mu, np.abs([snapshot.channels for snapshot in snapshots]) ** 2]
    # Jump operators are measured by what they do to a random matrix. Those of thermal baths come
    # last, and are measured apart.
    if plain_jumps := device.jumps.count - device.jumps.thermal:
        probe = np.random.default_rng(0).normal(size=H.shape[1:])
        effects = [dissipated(snapshot.jumps[:plain_jumps], probe) for snapshot in snapshots]
        parameters.append(np.array(effects))
    changes, rounding = _relative_changes(parameters)
    if not changes:
        return None
    change = np.hstack(changes)
    if tail(change, _TAIL_SHARE).max() > _SMOOTH:
        return None

    # Each of these has an entry for each harmonic. That of harmonic 0 is the mean.
    levels = harmonics(np.einsum("tii->ti", H))
    hopping = np.abs(harmonics(H * ~np.eye(len(is_transition), dtype=bool))).max(axis=(1, 2))
    rows, columns = np.nonzero(is_transition)
    amplitudes = np.abs(levels[:, rows] - levels[:, columns]).max(axis=1) + 2 * hopping
    amplitudes += np.abs(harmonics(mu)).max(axis=1)

    coupling = np.mean([snapshot.coupling for snapshot in snapshots])
    edge_width = math.pi * min(lead.kT for lead in device.leads) + coupling / 2
    crossing_width = hopping[0] + coupling / 2 if hopping.any() else math.inf
    return PeriodicDrive(
        frequency=math.tau * device.units.hbar / period,
        order=_highest_tone(change, rounding),
        amplitude=float(amplitudes[orders(count) != 0].sum()),
        width=float(min(edge_width, crossing_width)),
        typical=snapshots[int(np.linalg.norm(change, axis=1).argmin())],
        of_baths=_harmonics_of_baths(device, start, period),
        closings=_closing_instants(device, start, period),
    )


def _sample_count(segments: list[Segment], start: float, period: float) -> int | None:
    """Return how many even samples of the period resolve all waveforms, or None if none would."""
    if not all(segment.smooth for segment in segments[:-1]):
        return None
    if any(segment.is_abrupt for segment in segments[1:]):
        return None
    waveforms = waveforms_of(segments[0].device)
    moving = [waveform for waveform in waveforms if waveform.cycle or not waveform._comes_to_rest()]
    if any(waveform.cycle and not isinstance(waveform, Sine) for waveform in moving):
        return None
    counts = [
        _SAMPLES_PER_CYCLE * period / waveform.cycle if waveform.cycle else _SAMPLES_OF_FUNCTION
        for waveform in moving
    ]
    shortest_step = min(segment.max_step for segment in segments)
    count = max(*counts, 2 * period / shortest_step, _SAMPLES_PER_CYCLE)
    functions = [waveform for waveform in moving if not waveform.cycle]
    while count <= _MOST_SAMPLES:
        odd_count = fast_odd_count(count - 1e-3)  # Rounding must not raise a whole number.
        if _are_resolved(functions, start, period, odd_count):
            return odd_count
        count *= 3
    return None


def _are_resolved(functions: list[Waveform], start: float, period: float, count: int) -> bool:
    """Tell whether so many samples of each Python function give its values between them too.

    A weak, fast tone can pass for a slow one among the samples, but not at other times.
    """
    for function in functions:
        samples = function.sampled(start + period * np.arange(count) / count)
        samples = samples.reshape(count, -1)
        between = function.sampled(start + period * UNEVEN_FRACTIONS)
        misses = interpolated(samples, UNEVEN_FRACTIONS) - between.reshape(len(between), -1)
        if np.abs(misses).max() > _RESOLVED * np.abs(samples).max():
            return False
    return True


def _hamiltonians(snapshots: list[Snapshot], space: Space) -> tuple[Array, Array]:
    """Return H as (time, state, state), and a mask of the pairs of states that have a transition.

    Two states have one if a lead connects them, or if ρ has a coherence between them.
    """
    if not isinstance(space, FockSpace):  # The states are one electron in any orbital, and none.
        H = np.array([np.pad(space.hamiltonian(snapshot), (0, 1)) for snapshot in snapshots])
        return H, np.ones(H.shape[1:], bool)
    is_transition = np.any([snapshot.channel_operators for snapshot in snapshots[:3]], axis=(0, 1))
    is_transition[space.rows, space.columns] = True
    return np.array([snapshot.H for snapshot in snapshots]), is_transition


def _relative_changes(parameters: list[Array]) -> tuple[list[Array], float]:
    """Return each kind of parameter that moves, about its mean and relative to its swing.

    Each comes as (time, …), and is returned as (time, parameter). The second result is the size of
    rounding errors on that relative scale.
    """
    changes = []
    rounding = 0.0
    for parameter in parameters:
        samples = parameter.reshape(len(parameter), -1)
        deviations = samples - samples.mean(axis=0)
        swing = np.abs(deviations).max()
        size = np.abs(samples).max()
        if swing > _LEAST_SWING * size:
            changes.append(deviations / swing)
            rounding = max(rounding, _ROUNDING * size / swing)
    return changes, rounding


def _highest_tone(change: Array, rounding: float) -> int:
    """Return the highest harmonic that is a tone of the drive, given as (time, parameter).

    That is any large one, and any that stands out from the two below it, however weak it is: it may
    be in resonance with a transition. The others are only the fading overtones of a smooth shape.
    """
    sizes = np.abs(harmonics(change)).max(axis=1)
    half = len(sizes) // 2
    sizes = np.maximum(sizes[1 : half + 1], sizes[:half:-1])  # of ±n, from the first harmonic on
    below = np.maximum(np.pad(sizes, (1, 0))[:-1], np.pad(sizes, (2, 0))[:-2])
    is_tone = (sizes > _LARGE_HARMONIC) | (sizes > np.maximum(below, rounding))
    return int(np.flatnonzero(is_tone).max(initial=0)) + 1


def _closing_instants(device: Device, start: float, period: float) -> Array:
    """Return the fraction of the period at which each Γ(t) is least, if it nearly closes."""
    fractions = np.arange(_BARRIER_SAMPLES) / _BARRIER_SAMPLES
    moving_terms = channel_terms(device)[1:]
    gammas = [waveform.sampled(start + period * fractions) for waveform, _ in moving_terms]
    closing = [gamma.argmin() for gamma in gammas if gamma.min() < _NEARLY_CLOSED * gamma.max()]
    return fractions[closing]


def _harmonics_of_baths(device: Device, start: float, period: float) -> Array:
    """Return the size of each harmonic of the thermal baths' rates, relative to their mean.

    The rates are L†L and LL† of each bath's jump operator L. They are sampled at ever more times,
    until the highest third of the harmonics is negligible.
    """
    baths = device.jumps.thermal
    if not baths:
        return np.ones(1)
    for count in _BATH_SAMPLES:
        times = (start + period * np.arange(count) / count).tolist()
        L = np.array([device.jumps.matrices(t)[-baths:] for t in times])
        adjoint = L.conj().swapaxes(2, 3)
        by_bath = np.abs([harmonics(L @ adjoint), harmonics(adjoint @ L)]).max(axis=(0, 3, 4))
        sizes = (by_bath[: count // 2] / np.where(by_bath[0], by_bath[0], 1)).max(axis=1)
        if sizes[count // 3 :].max() < _SMOOTH:
            break
    return np.asarray(sizes)


def _rough_resolvent(frozen: Equations, shift: complex) -> LinearMap:
    """Return the rough resolvent of these equations, for states in the device's basis."""
    solve = frozen.rough_resolvent(shift)
    coordinates = frozen.coordinates
    return lambda b: coordinates.leave(solve(coordinates.enter(b)))
