"""Find a periodic state by shooting: step through one period, and correct the start.

Let M be the map that takes a state through one period. The periodic state is its fixed point,
M y = y. Merely repeating M takes as many periods as the slowest mode needs to relax, so two things
speed it up:

1. A preconditioner P ≈ (1 − M)⁻¹ = 1 + M + M² + … turns the change over one period into an estimate
   of all the change that is still to come. That is the *residual* r = P (M y − y).
2. Anderson mixing combines all trials so far into the one with the least residual. Since M is
   linear, this solves for the fixed point as GMRES would, while every trial stays near a physical
   state.

The trials are *packed* states, which are Hermitian ones written as real vectors. The *density* is
the stored elements of ρ, and a *snapshot* is all parameters of the device at one instant.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from dynamics.arrays import Array, LinearMap
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.equations import Equations
from dynamics.propagation.driven import Stepper, pass_through
from dynamics.propagation.evolution import Evolution

# The most trials before giving up. Each costs the steps through one period, and two stored states.
_MOST_PERIODS = 80
# The least `Demands.tightening` that applies to the fixed point. A lower one would serve smaller
# currents, at the cost of more trials.
_MOST_TIGHTENING = 1e-5
# Constant segments up to this length, in units of ħ over the job's range of energies, are stepped
# through. The change over a short period is small, and only steps err in proportion to it. Over
# longer segments the exponential is cheaper.
_SHORT_SEGMENT = 60.0
# A period counts as short if no transition, seen from a μ, turns by this many radians within it.
_SHORT_PERIOD = 2


def shoot_periodic_state(
    evolution: Evolution, segments: list[Segment], rough: Array | None, guess: Array
) -> None:
    """Find the periodic state, and leave `evolution` with its outputs over the period.

    Args:
        evolution: Is taken through the period once for each trial.
        segments: Cover one period.
        rough: An approximation to M on the density alone, from `rough_map`, or None. It tells how
            far a slow mode still has to go.
        guess: A state at the start of the period, in the device's basis.
    """
    equations = evolution.build(segments[0].middle, False)
    stepper = Stepper(evolution, repeats=True)
    precondition = _preconditioner(evolution, equations, segments, rough)
    allowed = evolution.demands.constant * max(evolution.demands.tightening, _MOST_TIGHTENING)
    # Each constant segment has an error of its own, which no start can cancel.
    noise = evolution.state_tolerance * sum(not segment.smooth for segment in segments[:-1])
    stepped_up_to = _SHORT_SEGMENT * evolution.hbar / evolution.scales.energy_range
    coordinates = equations.coordinates
    trials = [coordinates.pack(guess)]
    residuals: list[Array] = []
    for _ in range(_MOST_PERIODS):
        evolution.state = coordinates.unpack(trials[-1])
        evolution.sum = 0 * evolution.sum
        evolution.reached = (0, None)
        evolution.imbalance = 0.0
        pass_through(evolution, segments, stepper, stepped_up_to)
        change = coordinates.pack(evolution.state) - trials[-1]
        residuals.append(precondition(change))
        if len(residuals) == 1:
            step = residuals[0]
        else:
            step = _anderson_step(trials, residuals)
            if np.linalg.norm(step) <= allowed and np.linalg.norm(change) <= allowed + noise:
                return
        # A step that rests on too small a rate must not leave the physical states far behind.
        trials.append(trials[-1] + step / max(1.0, np.linalg.norm(step)))
    raise ConvergenceError(
        f"The periodic state did not settle in {_MOST_PERIODS} trials. Check that the period is "
        "right, loosen the tolerance, or follow the device with a run."
    )


def rough_map(
    generator_at: Callable[[Snapshot], Array], segments: list[Segment], pieces: int
) -> Array:
    """Return the matrix that takes a state through the `segments`, as a product of exponentials.

    `generator_at` gives the matrix A. It is held constant within each of about so many `pieces`.
    """
    period = segments[-1].stop - segments[0].start
    hbar = segments[0].device.units.hbar
    product = None
    for segment in segments[:-1]:
        length = segment.stop - segment.start
        count = math.ceil(pieces * length / period) if segment.smooth else 1
        midpoints = segment.start + length * (np.arange(count) + 0.5) / count
        for t in midpoints.tolist():
            piece = expm(generator_at(segment.at(t)) * length / count / hbar)
            product = piece if product is None else piece @ product
    return np.asarray(product)


def _anderson_step(trials: list[Array], residuals: list[Array]) -> Array:
    """Return the step from the last trial to the next.

    It leads to the mixture of all `trials` that has the least residual, plus that residual.
    """
    residual = residuals[-1]
    trial_differences = np.array(trials[:-1]) - trials[-1]
    residual_differences = np.array(residuals[:-1]) - residual
    norms = np.linalg.norm(residual_differences, axis=1)[:, None] + 1e-300
    mixture = np.linalg.lstsq((residual_differences / norms).T, -residual, rcond=1e-13)[0]
    return residual + mixture @ ((trial_differences + residual_differences) / norms)


def _preconditioner(
    evolution: Evolution, equations: Equations, segments: list[Segment], rough: Array | None
) -> LinearMap:
    """Return an approximation to (1 − M)⁻¹, for packed states.

    For a short period T it comes from the resolvent of the mean equations. Otherwise each component
    decays by itself at a rate γ, which gives the factor 1/(1 − e^{−γT}). Only the density is
    treated better, with the `rough` map, if there is one.
    """
    coordinates = equations.coordinates
    space = evolution.space
    coupling = evolution.scales.coupling
    duration = (segments[-1].stop - segments[0].start) / evolution.hbar
    # This rate stands for cotunneling and photons, which a rough map knows nothing of.
    slowest_rate = coupling * 1e-3 * min(1.0, coupling / evolution.scales.energy_range)
    longest = max(segments, key=lambda segment: segment.stop - segment.start)
    typical = longest.at(longest.typical)
    largest_detuning = np.abs(space.transitions(typical)[:, None] - typical.mu).max()
    if duration * largest_detuning < _SHORT_PERIOD:
        # So short a period only shows the mean of A, and (1 − M)⁻¹ is about 1 + (−A T)⁻¹.
        mean = evolution.equations(typical)
        solve = mean.packed.resolvent(slowest_rate)
        mean_coordinates = mean.coordinates

        def by_resolvent(packed: Array) -> Array:
            change = mean_coordinates.enter(coordinates.unpack(packed))
            solved = mean_coordinates.unpack(solve(mean_coordinates.pack(change)))
            return packed + coordinates.pack(mean_coordinates.leave(solved)) / duration

        return by_resolvent

    # The leads give each operator about half their width, beyond its own decay.
    factors = -1 / np.expm1(-(equations.packed.decay + coupling / 4) * duration)
    if rough is None:
        return lambda packed: (packed.view(complex) * factors).view(float)

    size = len(rough)
    is_population = space.rows == space.columns
    # The trace does not change at all, and this term keeps its rounding from being summed up.
    trace_term = (
        np.outer(is_population, is_population) * min(1.0, coupling * duration) / is_population.sum()
    )
    damped_map = rough * math.exp(-slowest_rate * duration)
    geometric_sum = np.linalg.inv(np.eye(size) - damped_map + trace_term)
    is_density = coordinates.pack(coordinates.product_state(np.ones(size))).view(complex) != 0

    def by_rough_map(packed: Array) -> Array:
        change = equations.observe(coordinates.unpack(packed))[evolution.observables.density]
        change[is_population] -= change[is_population].mean()
        summed = coordinates.pack(coordinates.product_state(geometric_sum @ change)).view(complex)
        return np.where(is_density, summed, packed.view(complex) * factors).view(float)

    return by_rough_map
