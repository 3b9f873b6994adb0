"""Steady states or whole runs over one or two parameters."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.diagnostics import wording
from dynamics.accuracy.refine import DEFAULT_TOLERANCE
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.hierarchy.spaces import SeveralSteadyStates
from dynamics.inputs.document import split_key
from dynamics.inputs.record import record_input
from dynamics.inputs.schema import kind_of
from dynamics.limits import MAX_SWEEP_POINTS, require_memory
from dynamics.methods import check_methods, tiers
from dynamics.progress import Progress
from dynamics.results.observables import announce
from dynamics.results.sweep import Sweep
from dynamics.sweeps.checkpoint import Checkpoint
from dynamics.sweeps.point import Outcome, Point, Source
from dynamics.sweeps.workers import solve_points


def sweep(
    source: Any,
    over: Mapping[str, Any],
    method: str = "scba",
    times: Any = None,
    initial: Any = None,
    *,
    tolerance: float | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Sweep:
    """The steady state at each point of a grid, or with `times` a whole run at each.

    Args:
        source: a run file (its path, or read), a device from `site_device`, or a function that
            takes the swept values by name and returns a `Device`.
        over: {key: values} for one or two dotted run-file keys, or arguments of the function.
            Steady states over "bias" come with dI/dV.
        initial: as in `evolve`, with `times`.
        workers: local processes; by default, one for each core.
        client: a `dask.distributed.Client` to use instead.
        checkpoint: a file that keeps each finished point, so that a repeated call resumes.

    A point that fails holds NaN, with its reason in `failures` and a warning.
    """
    if initial is not None and times is None:
        raise InputError("initial has no effect on steady states; give times too, or remove it.")
    options = {"initial": initial, "tolerance": tolerance}
    given = {name: value for name, value in options.items() if value is not None}
    job = SweepJob(source, over, [method], times, given, checkpoint)
    return announce(job.solve(workers, client, progress)[0])


class SweepJob:
    """Making one builds and checks the device at every point."""

    def __init__(
        self,
        source: Any,
        over: Mapping[str, Any],
        methods: Sequence[str],
        times: Any,
        options: Mapping[str, Any],
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        self._source, self._methods = Source.of(source), check_methods(methods, "method")
        self._times = None if times is None else checks.output_times("times", times)
        self._over = self._checked_axes(over)
        self._shape = tuple(values.size for values in self._over.values())
        grid = itertools.product(*(values.tolist() for values in self._over.values()))
        self._points = [
            Point(
                self._source,
                dict(zip(self._over, values, strict=True)),
                method,
                self._times,
                options,
            )
            for values in grid
            for method in self._methods
        ]
        self._checkpoint = None if checkpoint is None else Path(checkpoint)
        self._device, self._options = self._points[0].build()
        columns = len(self._device.leads) + len(self._device.hamiltonian.orbitals)
        rows = len(self._points) * (1 if self._times is None else self._times.size)
        require_memory(120.0 * rows * columns, "This sweep's table", "Use fewer points or times.")
        count = len(self._methods)
        for point in self._points[:count] + self._points[count:][-count:]:
            self._vet(point, prepare=True)
        self._keys = [self._vet(point, prepare=False) for point in self._points]
        self.resumed = 0

    def solve(self, workers: int | None, client: Any, progress: bool) -> list[Sweep]:
        """A result for each method."""
        if workers is not None:
            checks.whole("workers", workers, least=1, most=4096)
            if client is not None:
                raise InputError("workers has no effect on a Dask cluster; give one or the other.")
        saved = Checkpoint(self._checkpoint) if self._checkpoint else None
        try:
            outcomes = [saved and saved.get(key) for key in self._keys]
            missing = [index for index, outcome in enumerate(outcomes) if not outcome]
            self.resumed = len(outcomes) - len(missing)
            light = (
                len(self._device.hamiltonian.orbitals) <= 4 and max(map(tiers, self._methods)) <= 2
            )
            arrivals = solve_points([self._points[i] for i in missing], workers, client, light)
            with Progress(progress) as bar, closing(arrivals):
                for done, (position, outcome) in enumerate(arrivals, start=self.resumed + 1):
                    outcomes[missing[position]] = outcome
                    if saved and "failure" not in outcome:
                        saved.put(self._keys[missing[position]], outcome)
                    bar(f"sweep, {done} of {len(outcomes)}", done / len(outcomes))
        finally:
            if saved:
                saved.close()
        count, finished = len(self._methods), [outcome or {} for outcome in outcomes]
        return [self._gather(self._points[n::count], finished[n::count]) for n in range(count)]

    def forget(self) -> None:
        """Take this sweep's points out of the checkpoint, once they are safe elsewhere."""
        if self._checkpoint:
            Checkpoint(self._checkpoint).close(forget=self._keys)

    def _checked_axes(self, over: Mapping[str, Any]) -> dict[str, Array]:
        if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
            raise InputError('A sweep goes over one or two keys, as in {"bias": [0, 1, 2]}.')
        axes = {
            checks.label("A swept key", k): checks.axis(f"The values of {k}", x)
            for k, x in over.items()
        }
        if (count := math.prod(values.size for values in axes.values())) > MAX_SWEEP_POINTS:
            raise InputError(
                f"{count:,} points are above the limit of {MAX_SWEEP_POINTS:,} a sweep."
            )
        if self._source.settings is not None:
            for key in axes:
                self._require_effect(key, self._source.settings)
        return axes

    def _require_effect(self, key: str, settings: Mapping[str, Any]) -> None:
        path = split_key(key)
        if path[0] == "run" and path != ["run", "tolerance"]:
            raise InputError(f"{key} cannot be swept: all points share their methods and times.")
        is_name = path[-2:-1] in (["sites"], ["leads"], ["gamma"])
        if (
            self._times is None
            and not is_name
            and path[-1] in ("before", "peak", "start", "duration")
        ):
            raise InputError(
                f"{key} has no effect on the steady state. Sweep whole runs instead: --transient, "
                "or times in Python."
            )

    def _vet(self, point: Point, prepare: bool) -> str:
        """Refuse a point's bad input; give its fingerprint if there is a checkpoint."""
        try:
            if prepare:
                point.prepare()
                return ""
            device, options = point.build()
            names = device.lead_names, device.hamiltonian.orbitals
            if names != (self._device.lead_names, self._device.hamiltonian.orbitals):
                raise InputError("Every point of a sweep needs the same leads and orbitals.")
            return point.fingerprint(device, options) if self._checkpoint else ""
        except SeveralSteadyStates:
            return ""  # a property of this one point, which will be marked as failed
        except InputError as error:
            raise InputError(f"At {point.label}: {error}") from None

    def _gather(self, points: Sequence[Point], outcomes: Sequence[Outcome]) -> Sweep:
        device, method = self._device, points[0].method
        good = [outcome for outcome in outcomes if "failure" not in outcome]
        tail = () if self._times is None else self._times.shape

        def table(field: str, shape: tuple[int, ...]) -> Array:
            rows = [outcome.get(field, np.full(shape, math.nan)) for outcome in outcomes]
            return np.reshape(rows, self._shape + shape)

        def columns(field: str, names: Sequence[str]) -> dict[str, Array]:
            values = np.moveaxis(table(field, (len(names), *tail)), len(self._shape), 0)
            return dict(zip(names, values.copy(), strict=True))

        failures = {
            index: outcome["failure"]
            for index, outcome in zip(np.ndindex(self._shape), outcomes, strict=True)
            if "failure" in outcome
        }
        said = [
            [f"'{method}' failed. {o['failure']}"] if "failure" in o else o["warnings"]
            for o in outcomes
        ]
        has_slope = self._times is None and "bias" in self._over
        trusts = Counter(wording(outcome["trust"]) for outcome in good)
        return Sweep(
            method=method,
            units=device.units,
            tolerance=self._options.get("tolerance", DEFAULT_TOLERANCE),
            error=max((outcome["error"] for outcome in good), default=math.nan),
            warnings=_condensed(points, said),
            notes=_condensed(points, [outcome.get("notes", []) for outcome in outcomes]),
            trust=" ".join(
                _condensed(points, [[o["trust"]] if "trust" in o else [] for o in outcomes])
                if len(trusts) != 1
                else [good[0]["trust"]]
            ),
            input=record_input(device, self._times, methods=[method], **self._options),
            over=self._over,
            over_units={key: self._unit_of(key) for key in self._over},
            times=self._times,
            current=columns("current", device.lead_names),
            occupation=columns("occupation", device.hamiltonian.orbitals),
            dIdV=columns("dIdV", device.lead_names) if has_slope else {},
            lowest_eigenvalue=table("lowest_eigenvalue", ()),
            charge_balance=table("charge_balance", ()),
            failures=failures,
        )

    def _unit_of(self, key: str) -> str:
        units = self._device.units
        kind = kind_of(split_key(key)) if self._source.settings or key == "bias" else ""
        energy = units.voltage if key.startswith("bias") else units.energy
        return {"energy": energy, "time": units.time}.get(kind, "")


def _condensed(points: Sequence[Point], sentences: Sequence[Sequence[str]]) -> list[str]:
    """Each kind of sentence once, with how often it came and where first."""
    first: dict[str, tuple[Point, str]] = {}
    counts: Counter[str] = Counter()
    for point, said in zip(points, sentences, strict=True):
        for sentence in said:
            first.setdefault(wording(sentence), (point, sentence))
        counts.update(set(map(wording, said)))
    return [
        f"At {counts[kind]} of {len(points)} points, first at {point.label}: {sentence}"
        for kind, (point, sentence) in first.items()
    ]
