"""The Anderson dot's steady state under SCBA in closed form, and the leads' self-energies.

The formulas are those of Sec. III of Jin et al., J. Chem. Phys. 140, 244111 (2014). They share no
code with the solvers, and so can check them. For an electron of spin s, with s̄ the other spin and
E_d = ε↑ + ε↓ + U the energy of the doubly occupied dot,

    Σ±(ω) = S±(ω − ε_s + ε_s̄) − S±(E_d − ω)*                                        Eq. (26)
    A = ω − ε_s − Σ0 − Σ+        B = ω − ε_s − U − Σ0 − Σ−
    u(ω) = i [[B, −Σ−], [−Σ+, A]] / (A B − Σ+ Σ−)

Here S± are the `lead_self_energies`, summed over the leads, and Σ0 = S+ + S−. The matrix u is the
paper's propagator U(ω) on the two transitions that add that electron: from the empty dot to s, and
from s̄ to the doubly occupied dot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit

from dynamics import InputError

Array: TypeAlias = NDArray[Any]

_SPINS = ("up", "down")
_EMPTY, _UP, _DOWN, _DOUBLE = range(4)  # the order of the dot's states
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)  # in each panel of energies
_MOST_ITERATIONS = 10_000  # of the Hartree–Fock occupations


def lead_self_energies(
    omega: Any, gamma: float, kT: float, mu: float = 0.0, bandwidth: float | None = None
) -> tuple[Array, Array]:
    """Return the self-energies that a lead's filled and its empty states give a level.

    They are S±(ω) = ∫dω′/2π Γ(ω′) f±(ω′)/(ω − ω′ + i0), with f+ = f and f− = 1 − f. With y = ω − μ,
    the Lorentzian band Γ(ω) = Γ W²/(y² + W²) and the digamma function ψ, that is

        S± = (Γ W/4)/(y + iW) ∓ Γ(ω)/2π · [ψ(1/2 − iy/2πkT) − ψ(1/2 + W/2πkT)].

    This is Eq. (E3) of the paper, with the Lorentzian factor that the printed form lacks.

    Args:
        omega: one real energy, or an array of them. All energies share one unit.
        gamma: the full width Γ that this lead gives the level.
        kT: the lead's temperature as an energy. It must be positive.
        mu: the lead's chemical potential, which is also the centre of its band.
        bandwidth: the half width W of the band. Without it the band is infinitely wide, and the
            real constant that diverges with W is left out.

    Returns:
        S+ and S−, complex and with the shape of `omega`. Their sum is Σ0 of Eq. (20).

    Example:
        >>> filled, empty = lead_self_energies(0.3, gamma=1.0, kT=0.1)
        >>> print(f"{(filled + empty).imag:.3f}")  # −Γ/2
        -0.500
    """
    if not (kT > 0 and gamma >= 0 and (bandwidth is None or bandwidth > 0)):
        raise InputError("The closed forms need kT > 0, gamma ≥ 0 and a positive bandwidth.")
    y = np.asarray(omega) - mu
    thermal = digamma(0.5 - 1j * y / (2 * np.pi * kT))
    if bandwidth is None:
        common = np.asarray(-0.25j * gamma)
        fermi_edge = gamma * thermal
    else:
        common = gamma * bandwidth / 4 / (y + 1j * bandwidth)
        cutoff = digamma(0.5 + bandwidth / (2 * np.pi * kT))
        fermi_edge = gamma * bandwidth**2 / (y**2 + bandwidth**2) * (thermal - cutoff)
    return common - fermi_edge / (2 * np.pi), common + fermi_edge / (2 * np.pi)


@dataclass(frozen=True)
class AndersonFormulas:
    """The paper's closed-form steady state of an Anderson dot, under SCBA and under Hartree–Fock.

    The dot is the one that `anderson` builds from the same arguments, at a constant bias. All
    arguments are plain numbers in one unit of energy. With ħ = e = 1, currents are in that unit
    too.

    Args:
        energy: the level ε. Spin up lies at ε + zeeman, and spin down at ε − zeeman.
        U: the repulsion between two electrons on the dot.
        gamma: the full widths (Γ_L, Γ_R) that the two leads give the level.
        kT: the temperature of both leads. It must be positive.
        bandwidth: the half width W of each lead's Lorentzian band, or None for a wide band.
        bias: the voltage V, which puts the leads at μ = ±V/2.
        zeeman: half of the splitting between the spins.

    Example:
        >>> dot = AndersonFormulas(energy=-1, U=3, gamma=(0.5, 0.5), kT=0.5, bandwidth=2, bias=3)
        >>> print(f"{dot.current:.4f}")
        0.1319
    """

    energy: float
    U: float
    gamma: tuple[float, float]
    kT: float
    bandwidth: float | None = None
    bias: float = 0.0
    zeeman: float = 0.0

    def lambda_kappa(self, omega: Any, spin: str = "up") -> Array:
        """Return (λ+, κ+, λ−, κ−) of Eq. (25) for the `spin` "up" or "down", as (4, *omega.shape).

        They are the elements of U(ω)[a†ρ] and U(−ω)[aρ] in the steady state. The printed λ− and κ−
        lack a complex conjugation and have wrong signs; these are the corrected ones.
        """
        u = self._propagator(np.asarray(omega), spin)
        this_spin, other_spin = _states(spin)
        adding = u @ self.populations[[_EMPTY, other_spin]]
        removing = (u @ self.populations[[this_spin, _DOUBLE]]).conj()
        return np.moveaxis(np.concatenate([adding, removing], axis=-1), -1, 0)

    def kondo(self, omega: Any, spin: str = "up") -> Array:
        """Return φ(ω) = i G^r(ω) by the Kondo formula, Eq. (27), for the `spin` "up" or "down".

        The result has the shape of `omega`. The spectral function is Re φ/π.
        """
        _, other_spin = _states(spin)
        n_other = self.populations[[other_spin, _DOUBLE]].sum()
        return (self._propagator(np.asarray(omega), spin) @ [1 - n_other, n_other]).sum(axis=-1)

    def hartree_fock(self, omega: Any, spin: str = "up") -> Array:
        """Return φ(ω) in the Hartree–Fock form, Eq. (28), with `hartree_fock_occupations`."""
        _, other_spin = _states(spin)
        n_other = self.hartree_fock_occupations[other_spin - _UP]
        return self._hubbard_peaks(np.asarray(omega), spin) @ [1 - n_other, n_other]

    @cached_property
    def populations(self) -> Array:
        """The steady probabilities of the four states (empty, up, down, double) under SCBA."""
        rates = np.zeros((4, 4))  # d(populations)/dt = rates @ populations
        for spin, net_rates in zip(_SPINS, self._net_rates.sum(axis=0), strict=True):
            this_spin, other_spin = _states(spin)
            rates[[this_spin, _DOUBLE]] += net_rates
            rates[[_EMPTY, other_spin]] -= net_rates
        # One equation follows from the others, so it gives way to the condition that they sum to 1.
        rates[0] = np.abs(rates).max()
        return np.linalg.solve(rates, np.eye(4)[0] * rates[0, 0])

    @property
    def current(self) -> float:
        """The steady current of electrons from the left lead into the dot under SCBA, Eq. (17)."""
        return float((self._net_rates[0] @ self.populations).sum())

    @cached_property
    def hartree_fock_occupations(self) -> Array:
        """The occupations (n↑, n↓) at which as many electrons of each spin enter as leave."""
        entering, total = self._hubbard_rates.sum(axis=1)
        occupations = np.full(2, 0.5)
        for _ in range(_MOST_ITERATIONS):
            weights = _peak_weights(occupations)
            balanced = (entering * weights).sum(axis=1) / (total * weights).sum(axis=1)
            earlier = occupations
            occupations = (earlier + balanced) / 2  # Half steps keep the iteration from swinging.
            if np.abs(occupations - earlier).max() < 1e-13:
                return occupations
        raise InputError("The Hartree–Fock occupations do not settle for these parameters.")

    @property
    def hartree_fock_current(self) -> float:
        """The steady current of electrons from the left lead into the dot, by Hartree–Fock."""
        occupations = self.hartree_fock_occupations
        entering, total = self._hubbard_rates[:, 0]
        return float(np.sum((entering - occupations[:, None] * total) * _peak_weights(occupations)))

    def _level(self, spin: str) -> float:
        return self.energy + (self.zeeman if spin == "up" else -self.zeeman)

    @property
    def _mu(self) -> Array:
        return np.array([self.bias, -self.bias]) / 2

    def _self_energies(self, omega: Array) -> Array:
        """Return S+ and S−, summed over the leads, as (2, *omega.shape)."""
        by_lead = [
            lead_self_energies(omega, gamma, self.kT, mu, self.bandwidth)
            for gamma, mu in zip(np.broadcast_to(self.gamma, 2), self._mu, strict=True)
        ]
        return np.sum(by_lead, axis=0)

    def _detuning(self, omega: Array, spin: str) -> Array:
        """Return ω − ε_s − Σ0(ω)."""
        return omega - self._level(spin) - self._self_energies(omega).sum(axis=0)

    def _propagator(self, omega: Array, spin: str) -> Array:
        """Return the matrix u(ω) of this file's opening, as (*omega.shape, 2, 2)."""
        splitting = 2 * (self._level(spin) - self.energy)  # ε_s − ε_s̄
        E_d = 2 * self.energy + self.U
        by_spin_flip = self._self_energies(omega - splitting)
        sigma_plus, sigma_minus = by_spin_flip - self._self_energies(E_d - omega).conj()
        detuning = self._detuning(omega, spin)
        A = detuning - sigma_plus
        B = detuning - self.U - sigma_minus
        determinant = A * B - sigma_plus * sigma_minus
        u = 1j * np.array([[B, -sigma_minus], [-sigma_plus, A]]) / determinant
        return np.moveaxis(u, (0, 1), (-2, -1))

    def _hubbard_peaks(self, omega: Array, spin: str) -> Array:
        """Return the two terms of Eq. (28), at ε and at ε + U, without their weights."""
        detuning = self._detuning(omega, spin)
        return 1j / np.stack([detuning, detuning - self.U], axis=-1)

    def _rates(self, line_shape: Callable[[Array, str], Array]) -> Array:
        """Return 2 Re ∫dω/2π Γ_α(ω) f_α(ω) g(ω), and the same without f_α, for g = `line_shape`.

        The first is the rate at which electrons enter, and the second that at which they enter or
        leave. The shape is (2, lead, spin, …), where the last axes are those of the line shape.
        """
        omega, weights = self._quadrature
        above_mu = omega - self._mu[:, None]
        W = self.bandwidth
        band = 1 if W is None else W**2 / (above_mu**2 + W**2)
        widths = np.broadcast_to(self.gamma, 2)[:, None] * band * weights / np.pi
        up = line_shape(omega, "up").real
        down = line_shape(omega, "down").real if self.zeeman else up
        fermi = expit(-above_mu / self.kT)
        return np.tensordot([widths * fermi, widths], np.stack([up, down], axis=1), 1)

    @cached_property
    def _hubbard_rates(self) -> Array:
        return self._rates(self._hubbard_peaks)

    @cached_property
    def _net_rates(self) -> Array:
        """What each population adds to the net rate of each transition, as (lead, spin, 2, 4).

        The two transitions of a spin s are from the empty dot to s, and from s̄ to the full one.
        """
        entering, total = self._rates(self._propagator)
        net_rates = np.zeros((2, 2, 2, 4))
        for index, spin in enumerate(_SPINS):
            this_spin, other_spin = _states(spin)
            net_rates[:, index][..., [_EMPTY, other_spin]] = entering[:, index]
            net_rates[:, index][..., [this_spin, _DOUBLE]] = (entering - total)[:, index]
        return net_rates

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The nodes and weights of ∫dω: Gauss panels that double in width away from each feature.

        The features are the levels, and the energies at which a self-energy meets a Fermi edge.
        """
        width = float(np.broadcast_to(self.gamma, 2).sum())
        levels = np.add.outer([-self.zeeman, self.zeeman], [self.energy, self.energy + self.U])
        spin_flip_edges = np.add.outer(self._mu, [0, 2 * self.zeeman, -2 * self.zeeman])
        fermi_edges = np.append(spin_flip_edges, 2 * self.energy + self.U - self._mu)
        features = np.append(levels, fermi_edges)
        finest = min(self.kT, width) / 4
        farthest = 1e10 * (np.abs(features).max() + width + self.kT)  # The tails fall only as 1/ω².
        distances = finest * 2.0 ** np.arange(np.log2(farthest / finest))
        around_features = np.add.outer(features, np.append(-distances, distances))
        # Strong coupling shifts the levels by a few Γ, so the panels there stay narrow.
        around_levels = np.add.outer(levels, width * np.arange(-8, 8, 0.25))
        panel_ends = np.unique(np.append(around_features, around_levels))
        half_widths = np.diff(panel_ends)[:, None] / 2
        nodes = panel_ends[:-1, None] + half_widths * (_GAUSS_NODES + 1)
        return nodes.ravel(), (half_widths * _GAUSS_WEIGHTS).ravel()


def _states(spin: str) -> tuple[int, int]:
    """Return the indices of the states that hold only this spin, and only the other."""
    if spin not in _SPINS:
        raise InputError(f'spin must be "up" or "down", not {spin!r}.')
    return (_UP, _DOWN) if spin == "up" else (_DOWN, _UP)


def _peak_weights(occupations: Array) -> Array:
    """Return the weights 1 − n_s̄ and n_s̄ of each spin's two Hubbard peaks, as (spin, peak)."""
    n_other = occupations[::-1]
    return np.stack([1 - n_other, n_other], axis=1)
