"""What a sweep goes over: one or two axes, each of one key or of several that move together."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.document import NAMED_TABLES, split_key
from dynamics.inputs.schema import kind_of
from dynamics.limits import MAX_SWEEP_POINTS

_NO_EFFECT = {"steady": ("before", "peak", "start", "duration"), "periodic": ("before",)}
_NO_EFFECT["admittance"] = _NO_EFFECT["steady"]


class Axes:
    """`values` and `joined` are by the first key of each axis."""

    def __init__(self, over: Mapping[Any, Any]) -> None:
        if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
            raise InputError('A sweep goes over one or two keys, as in {"bias": [0, 1, 2]}.')
        self._groups = [
            [checks.label("A swept key", key) for key in (x if x and type(x) is tuple else [x])]
            for x in over
        ]
        self.keys = [key for group in self._groups for key in group]
        _require_distinct(self.keys)
        self.joined = {first: others for first, *others in self._groups if others}
        self.values: dict[str, Array] = {
            first: checks.axis(f"The values of {first}", values)
            for (first, *_), values in zip(self._groups, over.values(), strict=True)
        }
        self.shape = tuple(values.size for values in self.values.values())
        if (count := math.prod(self.shape)) > MAX_SWEEP_POINTS:
            raise InputError(
                f"{count:,} points are above the limit of {MAX_SWEEP_POINTS:,} a sweep."
            )

    def bias_keys(self, kind: str) -> tuple[str, ...]:
        """All on the axis of the bias, if a question of this `kind` gives dI/dV along it."""
        biases = {"steady": {"bias"}, "periodic": {"bias", "bias.offset"}}.get(kind, set())
        return next((tuple(keys) for keys in self._groups if biases & set(keys)), ())

    def points(self) -> list[dict[str, float]]:
        """The value of every key at each point; the last axis moves fastest."""
        along = [
            [dict.fromkeys(group, value) for value in values.tolist()]
            for group, values in zip(self._groups, self.values.values(), strict=True)
        ]
        return [first | second for first, second in itertools.product(*[*along, [{}]][:2])]

    def edges(self) -> list[int]:
        """The points of the first row and the first column, which hold every value once."""
        row = self.shape[-1]
        return [*range(row), *range(row, math.prod(self.shape), row)]

    def corners(self) -> list[int]:
        row, count = self.shape[-1], math.prod(self.shape)
        return sorted({0, row - 1, count - row, count - 1})

    def check_run_file_keys(self, kind: str) -> None:
        """Refuse keys that cannot be swept for a "steady", "periodic" or "transient" question."""
        _require_distinct([".".join(split_key(key)) for key in self.keys])
        for key in self.keys:
            path = split_key(key)
            if path[0] == "run" and path[1:] not in (["tolerance"], ["period"]):
                raise InputError(
                    f"{key} cannot be swept: all points share their methods and times."
                )
            is_name = len(path) > 1 and path[-2] in (*NAMED_TABLES, "leads", "baths")
            if path == ["run", "period"] and kind != "periodic":
                raise InputError(f"{key} has an effect only with --periodic, or periodic=True.")
            if not is_name and path[-1] in _NO_EFFECT.get(kind, ()):
                raise InputError(
                    f"{key} has no effect on the {kind} state. Sweep whole runs instead: "
                    "--transient, or times in Python."
                )
        for first, others in self.joined.items():
            for other in others:
                ours, theirs = (kind_of(split_key(key)) for key in (first, other))
                if ours != theirs:
                    raise InputError(
                        f"{first} ({ours}) and {other} ({theirs}) cannot take the same values. "
                        "Give each an axis of its own."
                    )


def unit_of(key: str, units: Units) -> str:
    """That of a run-file key."""
    path = split_key(key)
    is_voltage = path[0] in ("bias", "gates") and path[-1] != "omega"
    energy = units.voltage if is_voltage else units.energy
    return {"energy": energy, "time": units.time, "field": "T"}.get(kind_of(path), "")


def _require_distinct(keys: list[str]) -> None:
    if twice := [key for place, key in enumerate(keys) if key in keys[:place]]:
        raise InputError(f"The sweep names {twice[0]} twice; give each key once.")
