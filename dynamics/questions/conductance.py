"""dI/dV, as the response of a steady state: the step in the bias, and what its error counts on."""

import math
from typing import Any

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Magnitudes
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.methods import Method, Refinement

_STEP = 1e-3  # of the smallest energy of the device
_ROUNDING = 1e-14  # of Γ, in a current
_GREATEST_FLOOR = 1e-4  # of dI/dV, in e²/ħ


def bias_step(snapshot: Snapshot, method: Method) -> float:
    """A change of the bias that is small against every energy of the device."""
    coupling = snapshot.coupling
    step = _STEP * min(lead.kT or 1e-2 * coupling for lead in snapshot.device.leads)
    if method.refinement is Refinement.CUTS:
        step /= math.e  # its spectators vanish at zero bias, so no round bias may step onto it
    return min(step, _STEP * coupling) if method.depth > 1 and coupling else step


def bias_scale(snapshot: Snapshot, method: Method) -> float:
    """The change of the bias over which the current may bend."""
    return bias_step(snapshot, method) / _STEP


def slope_rounding(question: Question, step: float) -> float:
    """The least uncertainty of dI/dV."""
    return question.observables.rounding[0] / step


def slope_magnitudes(
    question: Question, step: float, sizes: Array, current: Any, mu: Array
) -> Magnitudes:
    """For one point or many, with the leads along the last axis of `sizes` and `mu`.

    Where dI/dV passes through zero, a tenth of I/V is its floor. Deep in blockade both are below
    the rounding of the currents, and need no relative accuracy.
    """
    chord = current / np.maximum(np.ptp(mu, axis=-1), step / _STEP)
    rounding = _ROUNDING * question.scales.coupling / (step * question.request.tolerance)
    own = np.maximum(sizes, min(rounding, _GREATEST_FLOOR))
    floor = np.maximum(own.max(axis=-1), chord / 10)[..., None] + 0 * own
    return Magnitudes(own, floor, floor)
