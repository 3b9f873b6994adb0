"""Deep tiers on poles, beside which the approximations are measured.

It takes each correction on one fine grid, and shares no basis with `converged`.
"""

from typing import Any

import numpy as np

from calibrating.devices import Case
from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Values
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backends import Backends
from dynamics.methods import HEOM
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.steady import SteadyJob
from dynamics.threads import one_blas_thread

_AIM = 2e-4  # for the error of each correction
_MOST_UNKNOWNS = {False: 16e6, True: 4e6}  # for steady states, and for quenches


def reference(case: Case) -> dict[str, Any]:
    """{method: currents and occupations}, up to the deepest tier, which is under "truth" too."""
    question = _question(case)
    with one_blas_thread():
        total, sizes = answer(question).values, [1.0]
        # A blockade's faint current magnifies the errors of the grid.
        gain = 30 if case.is_blocked else 1
        found = {"heom2": total, "heom3": total + _correction(question, total, 2, 3, 0.3 * gain)}
        for tier in (4, 6, 8, 10):
            if len(sizes) > 2 and sizes[-2] < 3e-3:
                break
            expected = sizes[-1] / 4 * (gain if tier == 4 else 1)
            if (change := _correction(question, total, tier - 2, tier, expected)) is None:
                break
            total = found[f"heom{tier}"] = total + change
            sizes.append(question.relative_size(change, total))
    found["truth"] = total
    return {name: columns(question, values).tolist() for name, values in found.items()}


def _question(case: Case) -> Question:
    if case.times is None:
        steady = SteadyJob(case.device, "heom2", None, 1e-5).question
        steady.backends = Backends([steady.snapshot], 10)
        return steady
    run = EvolveJob(case.device, case.times, "heom2", tolerance=3e-5).question
    run.backends = Backends(run.protocol.snapshots, 10)
    return run


def _correction(question: Question, guide: Values, low: int, high: int, expected: float) -> Any:
    """On the finest grid that is needed and affordable; None if none is affordable."""
    backend: Any = question.backends[HEOM[high]]
    chosen = None
    for accuracy in question.correction_accuracies(HEOM[high], 1.0):
        modes = Modes(question.grids(accuracy), question.request.device.channel_lead)
        if backend.unknowns(modes) > _MOST_UNKNOWNS[question.in_time]:
            break
        chosen = accuracy
        if 3 * accuracy * expected < _AIM:
            break
    if chosen is None:
        return None
    resolutions = (question.resolution(HEOM[n], chosen, _AIM, guide) for n in (low, high))
    below, above = (question.solve(resolution, "").values for resolution in resolutions)
    return above - below


def columns(question: Question, values: Values) -> Any:
    rows = values["trace"] if question.in_time else values["state"][None]
    occupations = question.space.occupations_of(rows[:, question.observables.density])
    return np.append(rows[:, question.observables.of("current")].real, occupations, axis=1)
