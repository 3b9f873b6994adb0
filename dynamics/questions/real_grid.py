"""A run on the real-frequency grid. It has no steady state, so its correlated start is grown."""

from functools import cached_property

from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Request
from dynamics.accuracy.refine import falling_accuracies
from dynamics.accuracy.solution import Values
from dynamics.arrays import Array
from dynamics.errors import InputError, Interrupted
from dynamics.grids.grid import Grid
from dynamics.grids.real import memory_time, real_grids
from dynamics.methods import Lack
from dynamics.propagation.evolution import Evolution, warmed_up
from dynamics.questions.run import RunQuestion
from dynamics.questions.steady import SteadyQuestion
from dynamics.waveforms.base import BEFORE

TOLERANCE = 1e-2  # unless one is given
_RATIO = 6.0  # between the accuracies of two grids
_WARM_UP = 1.5  # in the leads' memory times


class RealGridQuestion(RunQuestion):
    shortcuts = True  # only that back end resolves i(ω)

    @property
    def can_be_replayed(self) -> bool:
        """The warm-up needs the device itself, and cannot use a record of an earlier one."""
        return self.is_repeatable

    def usual_accuracies(self) -> list[float]:
        return falling_accuracies(3 * self.aim, _RATIO)

    def new_grids(self, accuracy: float) -> list[Grid]:
        duration = self.protocol.times[-1] / self.request.device.units.hbar
        duration += self._warm_up(accuracy)
        return real_grids(self.snapshot, self.scales, accuracy, duration, self._damping)

    def begin_steady(self, evolution: Evolution, accuracy: float) -> Values:
        evolution.state = warmed_up(evolution, self.snapshot, self._steady, self._warm_up(accuracy))
        return Values()

    @cached_property
    def _steady(self) -> Array:
        """The density before the run, from poles."""
        request = Request(self.request.device, self.method.name, self.tolerance / 100)
        steady = SteadyQuestion(request, BEFORE)
        try:
            density = answer(steady).values["state"][steady.observables.density]
        except Interrupted:  # what it holds is no solution of this question
            raise KeyboardInterrupt from None
        return steady.space.matrices(density)[self.space.rows, self.space.columns]

    def _warm_up(self, accuracy: float) -> float:
        if self.start is not None:
            return 0.0
        return _WARM_UP * memory_time(self.snapshot, self.scales, accuracy, self._damping)

    @property
    def _damping(self) -> float:
        """The rate at which the second tier damps the first."""
        return self.snapshot.coupling / 2 if self.method.depth == 2 else 0.0


def require_real_form(request: Request) -> None:
    if not request.device.leads:
        raise InputError("A grid has no effect on a device with no leads; remove it.")
    if Lack.REAL_GRID in request.method.lacks:
        raise InputError(
            f"'{request.method.name}' has no real-frequency form; use grid = \"poles\"."
        )
    if "heat" in request.flows and any(lead.band is None for lead in request.device.leads):
        raise InputError(
            'The real grid cannot give the heat current of a wide band. Use grid = "poles", or '
            "give each lead a bandwidth."
        )
