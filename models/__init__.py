"""Ready-made devices, and the closed-form solutions of some of them."""

from models.closed_forms import AndersonFormulas, lead_self_energies
from models.devices import anderson, double_dot, flux_ring, resonant_level, vibrating_molecule

__all__ = [
    "AndersonFormulas",
    "anderson",
    "double_dot",
    "flux_ring",
    "lead_self_energies",
    "resonant_level",
    "vibrating_molecule",
]
