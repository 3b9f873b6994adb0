"""Noise spectra."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.results.base import Result, aligned


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Noise(Result):
    """`S[lead, lead]` over `omega`, symmetrized. It is complex between two leads."""

    KIND: ClassVar = "noise"

    omega: Array
    S: dict[tuple[str, str], Array]

    def axes(self) -> dict[str, Array]:
        return {"omega": self.omega}

    @property
    def _leads(self) -> list[str]:
        return [a for a, b in self.S if a == b]

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        """Each once, since the other order only gives the conjugate."""
        return [(a, b) for n, a in enumerate(self._leads) for b in self._leads[n:]]

    def _columns(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {"S_{}_{}".format(*pair): fields["S"][pair] for pair in self._pairs}

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        leads = self._leads
        return {
            "lead": (("lead",), leads),
            "other_lead": (("other_lead",), leads),
            "S": (("lead", "other_lead", "..."), [[self.S[a, b] for b in leads] for a in leads]),
        }

    def _rows(self) -> list[str]:
        ends = list(dict.fromkeys([np.abs(self.omega).argmin(), np.abs(self.omega).argmax()]))
        table = [["", *(f" {self._at_omega(self.omega[n])}" for n in ends)]]
        table += [
            ["S_{}_{}".format(*x), *(self._cell("S", x, n) for n in ends)] for x in self._pairs
        ]
        legend = ["1 e·nA is 1.602e-28 A²/Hz"] * bool(self.units.energy)
        return [f"noise at {self.omega.size} frequencies", *aligned(table), *legend]
