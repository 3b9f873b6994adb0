"""A lead's self-energies in closed form. They share no code with the solvers that they check."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma

from dynamics import InputError


def lead_self_energies(
    omega: Any, gamma: float, kT: float, mu: float = 0.0, bandwidth: float | None = None
) -> tuple[NDArray[Any], NDArray[Any]]:
    """S±(ω) = ∫dω′/2π Γ(ω′) f±(ω′)/(ω − ω′ + i0), with f+ = f and f− = 1 − f. Their sum is Σ0.

    With y = ω − μ and Γ(ω) = ΓW²/(y² + W²),

        S± = (ΓW/4)/(y + iW) ∓ Γ(ω)/2π · [ψ(1/2 − iy/2πkT) − ψ(1/2 + W/2πkT)].

    Without `bandwidth` the band is wide, and the constant that diverges with W is dropped.
    """
    if not (kT > 0 and gamma >= 0 and (bandwidth is None or bandwidth > 0)):
        raise InputError("The closed forms need kT > 0, gamma ≥ 0 and a positive bandwidth.")
    y = np.asarray(omega) - mu
    thermal = digamma(0.5 - 1j * y / (2 * np.pi * kT))
    if bandwidth is None:
        half, odd = np.asarray(-0.25j * gamma), gamma * thermal
    else:
        half = gamma * bandwidth / 4 / (y + 1j * bandwidth)
        cutoff = digamma(0.5 + bandwidth / (2 * np.pi * kT))
        odd = gamma * bandwidth**2 / (y**2 + bandwidth**2) * (thermal - cutoff)
    return half - odd / (2 * np.pi), half + odd / (2 * np.pi)
