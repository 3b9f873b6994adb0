"""Noise spectra."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, ClassVar

from dynamics.arrays import Array
from dynamics.results.base import Result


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
        return list(combinations_with_replacement(self._leads, 2))

    def _summarized(self) -> list[str]:
        return ["S"]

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
        rows = {"S_{}_{}".format(*pair): ("S", pair) for pair in self._pairs}
        title = f"noise at {self.omega.size} frequencies"
        legend = ["1 e·nA is 1.602e-28 A²/Hz"] * bool(self.units.energy)
        return [title, *self._at_both_ends(self.omega, rows), *legend]
