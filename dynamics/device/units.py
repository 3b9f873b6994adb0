"""The units that a device's numbers are in, and the factors that convert its results.

The equations have ħ = e = k_B = 1, so they give a particle current as an energy, and a heat current
as the square of one. A device with a unit of energy, such as meV, reports times in ps, currents in
nA, heat currents in pW and capacitances in aF.
"""

import math
from dataclasses import dataclass

_NANOAMPERE_PER_ELECTRON_PER_PS = 160.2176634  # exact in the SI
_MAGNETON = 5.7883817982e-5  # in eV/T, from CODATA 2022
_HBAR = 6.582119569509067e-4  # in eV·ps


@dataclass(frozen=True)
class Units:
    """A device's units. By default they are natural, with ħ = e = k_B = 1 and empty names.

    Attributes:
        energy: the name of the unit of energy, such as "meV".
        hbar: ħ in that unit times ps. Divided by ħ in eV·ps, it is the number of those units in
            one eV.
    """

    energy: str = ""
    hbar: float = 1.0

    @property
    def time(self) -> str:
        """The name of the unit of time."""
        return "ps" if self.energy else ""

    @property
    def voltage(self) -> str:
        """The name of the unit of voltage that matches the unit of energy, such as mV for meV."""
        return self.energy.removesuffix("eV") + "V" if self.energy.endswith("eV") else self.energy

    @property
    def current(self) -> str:
        """The name of the unit of current."""
        return "nA" if self.energy else ""

    @property
    def per_electron(self) -> float:
        """The current, in its unit, of one electron per unit of time."""
        return _NANOAMPERE_PER_ELECTRON_PER_PS if self.energy else 1.0

    @property
    def current_per_energy(self) -> float:
        """The current, in its unit, that the equations give as one unit of energy."""
        return self.per_electron / self.hbar

    @property
    def conductance_quantum(self) -> float:
        """The conductance e²/h, in the unit of current per unit of voltage."""
        return self.current_per_energy / math.tau

    def of(self, kind: str) -> str:
        """Return the unit of an "energy", "time", "angle" or "field", and "" for any other kind."""
        names = {"energy": self.energy, "time": self.time, "angle": "rad", "field": "T"}
        return names.get(kind, "")

    @property
    def magneton(self) -> float:
        """The Bohr magneton, in the unit of energy per tesla. It needs a unit of energy."""
        return _MAGNETON * self.hbar / _HBAR

    @property
    def attofarads(self) -> float:
        """The capacitance, in aF, of one electron per unit of voltage. It needs a unit of energy.

        A nanoampere for a picosecond is a thousandth of an attocoulomb.
        """
        return _NANOAMPERE_PER_ELECTRON_PER_PS / 1000 * self.hbar / _HBAR

    @property
    def heat_per_energy(self) -> float:
        """The heat current, in pW, that the equations give as one unit of energy squared.

        A nanoampere through a volt is 1000 pW. In natural units the factor is 1.
        """
        return 1000 * self.current_per_energy * _HBAR / self.hbar if self.energy else 1.0
