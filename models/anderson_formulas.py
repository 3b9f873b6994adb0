"""The Anderson dot's steady state under SCBA in closed form, after Jin, Li, Liu, Li and Yan."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dynamics import InputError
from models.self_energies import lead_self_energies

Array: TypeAlias = NDArray[Any]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_SPINS = ("up", "down")


@dataclass(frozen=True)
class AndersonFormulas:
    """For the device `anderson(...)` with the same arguments, at a constant bias.

    `spin` is "up" or "down". Populations are in the order (empty, up, down, double).
    """

    energy: float
    U: float
    gamma: tuple[float, float]
    kT: float
    bandwidth: float | None = None
    bias: float = 0.0
    zeeman: float = 0.0

    def lambda_kappa(self, omega: Any, spin: str = "up") -> Array:
        """(λ+, κ+, λ−, κ−): the elements of U(ω)[a†ρ] and U(−ω)[aρ] in the steady state."""
        u, (own, other) = self._u(np.asarray(omega), spin), _states(spin)
        rho = self.populations
        adding, removing = u @ rho[[0, other]], (u @ rho[[own, 3]]).conj()
        return np.moveaxis(np.concatenate([adding, removing], axis=-1), -1, 0)

    def kondo(self, omega: Any, spin: str = "up") -> Array:
        """The Kondo formula for φ = iG^r. The spectral function is Re φ/π."""
        n = self.populations[[_states(spin)[1], 3]].sum()
        return (self._u(np.asarray(omega), spin) @ [1 - n, n]).sum(axis=-1)

    def hartree_fock(self, omega: Any, spin: str = "up") -> Array:
        """φ in the Hartree–Fock form, with its own self-consistent occupations."""
        n = self.hartree_fock_occupations[_states(spin)[1] - 1]
        return self._peaks(np.asarray(omega), spin) @ [1 - n, n]

    @cached_property
    def populations(self) -> Array:
        rates = np.zeros((4, 4))
        for spin, flows in zip(_SPINS, self._flows.sum(axis=0), strict=True):
            own, other = _states(spin)
            rates[[own, 3]] += flows
            rates[[0, other]] -= flows
        rates[0] = np.abs(rates).max()
        return np.linalg.solve(rates, np.eye(4)[0] * rates[0, 0])

    @property
    def current(self) -> float:
        """From the left lead into the dot, by the Kondo formula."""
        return float((self._flows[0] @ self.populations).sum())

    @cached_property
    def hartree_fock_occupations(self) -> Array:
        """(n↑, n↓), each such that as many electrons of its spin enter as leave."""
        enter, total = self._peak_rates.sum(axis=1)
        n = np.full(2, 0.5)
        for _ in range(10_000):
            share = np.stack([1 - n[::-1], n[::-1]], axis=1)
            n, earlier = (n + (enter * share).sum(axis=1) / (total * share).sum(axis=1)) / 2, n
            if np.abs(n - earlier).max() < 1e-13:
                return n
        raise InputError("The Hartree–Fock occupations do not settle for these parameters.")

    @property
    def hartree_fock_current(self) -> float:
        """From the left lead into the dot."""
        n, (enter, total) = self.hartree_fock_occupations, self._peak_rates[:, 0]
        share = np.stack([1 - n[::-1], n[::-1]], axis=1)
        return float(np.sum((enter - n[:, None] * total) * share))

    def _level(self, spin: str) -> float:
        return self.energy + self.zeeman * (3 - 2 * _states(spin)[0])

    @property
    def _mu(self) -> Array:
        return np.array([self.bias, -self.bias]) / 2

    def _self_energies(self, omega: Array) -> Array:
        """(S+, S−), summed over the leads."""
        leads = zip(np.broadcast_to(self.gamma, 2), self._mu, strict=True)
        return np.sum(
            [lead_self_energies(omega, g, self.kT, mu, self.bandwidth) for g, mu in leads], 0
        )

    def _u(self, omega: Array, spin: str) -> Array:
        level = self._level(spin)
        flipped = self._self_energies(omega - 2 * (level - self.energy))
        plus, minus = flipped - self._self_energies(2 * self.energy + self.U - omega).conj()
        bare = omega - level - self._self_energies(omega).sum(axis=0)
        A, B = bare - plus, bare - self.U - minus
        u = 1j * np.array([[B, -minus], [-plus, A]]) / (A * B - plus * minus)
        return np.moveaxis(u, (0, 1), (-2, -1))

    def _peaks(self, omega: Array, spin: str) -> Array:
        bare = omega - self._level(spin) - self._self_energies(omega).sum(axis=0)
        return 1j / np.stack([bare, bare - self.U], axis=-1)

    def _rates(self, shape: Callable[[Array, str], Array]) -> Array:
        """2 Re ∫dω/2π Γ_α(ω)·(f_α, 1)·shape, as (f or 1, lead, spin, …)."""
        omega, weights = self._quadrature
        y = omega - self._mu[:, None]
        band = 1 if self.bandwidth is None else self.bandwidth**2 / (y**2 + self.bandwidth**2)
        widths = np.broadcast_to(self.gamma, 2)[:, None] * band * weights / np.pi
        up = shape(omega, "up").real
        values = np.stack([up, shape(omega, "down").real if self.zeeman else up], axis=1)
        return np.tensordot([widths * expit(-y / self.kT), widths], values, 1)

    @cached_property
    def _peak_rates(self) -> Array:
        return self._rates(self._peaks)

    @cached_property
    def _flows(self) -> Array:
        """From the populations to the net rates 0 → s and s̄ → double, as (lead, spin, 2, 4)."""
        filled, total = self._rates(self._u)
        flows = np.zeros((2, 2, 2, 4))
        for index, spin in enumerate(_SPINS):
            own, other = _states(spin)
            flows[:, index][..., [0, other]] = filled[:, index]
            flows[:, index][..., [own, 3]] = (filled - total)[:, index]
        return flows

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Gauss panels that double in width away from every level and Fermi edge."""
        width = float(np.broadcast_to(self.gamma, 2).sum())
        levels = np.add.outer([-self.zeeman, self.zeeman], [self.energy, self.energy + self.U])
        shifted = np.add.outer(self._mu, [0, 2 * self.zeeman, -2 * self.zeeman])
        edges = np.append(shifted, 2 * self.energy + self.U - self._mu)
        finest = min(self.kT, width) / 4
        far = 1e10 * (np.abs(np.append(levels, edges)).max() + width + self.kT)
        steps = finest * 2.0 ** np.arange(np.log2(far / finest))
        cuts = np.add.outer(np.append(levels, edges), np.append(-steps, steps))
        # Strong coupling shifts the levels by a few Γ, so the panels there stay narrow.
        cuts = np.unique(np.append(cuts, np.add.outer(levels, width * np.arange(-8, 8, 0.25))))
        half = np.diff(cuts)[:, None] / 2
        return (cuts[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()


def _states(spin: str) -> tuple[int, int]:
    """The populations with only this spin, and with only the other."""
    if spin not in _SPINS:
        raise InputError(f'spin must be "up" or "down", not {spin!r}.')
    return (1, 2) if spin == "up" else (2, 1)
