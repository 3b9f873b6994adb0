"""The units that a device's numbers are in."""

import math
from dataclasses import dataclass

_NANOAMPERE_PER_ELECTRON_PER_PS = 160.2176634  # exact in the SI
_MAGNETON = 5.7883817982e-5  # in eV/T, from CODATA 2022
_HBAR = 6.582119569509067e-4  # in eV·ps


@dataclass(frozen=True)
class Units:
    """Natural units (ħ = e = k_B = 1) by default; with an energy unit, times in ps and I in nA."""

    energy: str = ""
    hbar: float = 1.0  # in the energy unit times the time unit

    @property
    def time(self) -> str:
        return "ps" if self.energy else ""

    @property
    def voltage(self) -> str:
        """The unit of V where eV is a bare energy."""
        return self.energy.removesuffix("eV") + "V" if self.energy.endswith("eV") else self.energy

    @property
    def current(self) -> str:
        return "nA" if self.energy else ""

    @property
    def per_electron(self) -> float:
        """The current, in its unit, of one electron per time unit."""
        return _NANOAMPERE_PER_ELECTRON_PER_PS if self.energy else 1.0

    @property
    def per_energy(self) -> float:
        """The current, in its unit, that the equations give as one energy unit."""
        return self.per_electron / self.hbar

    @property
    def conductance_quantum(self) -> float:
        """e²/h, in the unit of dI/dV."""
        return self.per_energy / math.tau

    def of(self, kind: str) -> str:
        """The unit of a bare number of this kind."""
        names = {"energy": self.energy, "time": self.time, "angle": "rad", "field": "T"}
        return names.get(kind, "")

    @property
    def magneton(self) -> float:
        """Bohr's, in the energy unit per tesla."""
        return _MAGNETON * self.hbar / _HBAR

    @property
    def attofarads(self) -> float:
        """The capacitance of one electron per unit of voltage."""
        return _NANOAMPERE_PER_ELECTRON_PER_PS / 1000 * self.hbar / _HBAR

    @property
    def heat_per_energy(self) -> float:
        """The same for a heat current in pW. A nanoampere through a volt is 1000 pW."""
        return 1000 * self.per_energy * _HBAR / self.hbar if self.energy else 1.0
