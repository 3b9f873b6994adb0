"""Ready-made devices, and the closed-form solutions of some of them."""

from models.anderson_formulas import AndersonFormulas
from models.devices import anderson, double_dot, flux_ring, resonant_level, vibrating_molecule
from models.self_energies import lead_self_energies

__all__ = [
    "AndersonFormulas",
    "anderson",
    "double_dot",
    "flux_ring",
    "lead_self_energies",
    "resonant_level",
    "vibrating_molecule",
]
