"""The leads with no grid at all: their true Fermi functions and self-energies.

For a band of shape b(ω) that is a constant plus poles, the integrals that a grid approximates have
closed forms. With f the Fermi function, and energies measured from the lead's μ, they are

    Σ0(y) = ∫dω/2π b(ω)/(y − ω + i0),
    S±(y) = ∫dω/2π b(ω) f±(ω)/(y − ω + i0),    f+ = f,  f− = 1 − f.

Both are for Γ = 1. S± is a sum of digamma functions, which extends Eqs. (E2) and (E3) of the paper
from a Lorentzian to any such band. The paper is Jin et al., J. Chem. Phys. 140, 244111 (2014), and
its Eq. (E3) is printed without the Lorentzian factor.
"""

import math

import numpy as np
from scipy.special import digamma, expit

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.band_fit import RationalBand
from dynamics.grids.scales import band_seen_from_mu


class Continuum:
    """The leads of a device with the parameters of one instant, the `snapshot`.

    `accuracy` only matters for a band that has to be fitted. The methods take absolute energies,
    which are not measured from a μ.

    Attributes:
        mu: The chemical potential of each lead.
        kT: The temperature of each lead, which may be 0.
        bands: The band of each lead, as a function of the energy above its μ.
        flat: The value of each band far out.
    """

    def __init__(self, snapshot: Snapshot, accuracy: float) -> None:
        leads = snapshot.device.leads
        self.snapshot = snapshot
        self.mu = snapshot.mu
        self.kT = np.array([lead.kT for lead in leads])
        self.bands = [
            band_seen_from_mu(lead, mu, accuracy) for lead, mu in zip(leads, self.mu, strict=True)
        ]
        self.flat = np.array([band.flat for band in self.bands])

    def shapes(self, omega: float) -> Array:
        """Return b(ω) of each lead."""
        return np.array([b(omega - mu).real for b, mu in zip(self.bands, self.mu, strict=True)])

    def fillings(self, omega: float | Array) -> Array:
        """Return f(ω) of each lead, along the last axis."""
        is_warm = self.kT > 0
        smooth = expit((self.mu - omega) / np.where(is_warm, self.kT, 1))
        return np.where(is_warm, smooth, omega < self.mu)

    def features(self) -> list[tuple[float, float]]:
        """Return the centre and the width of each Fermi edge, and of each pole of a band."""
        poles = [
            (mu + pole.real, pole.imag)
            for band, mu in zip(self.bands, self.mu, strict=True)
            for pole in band.poles
        ]
        return [*zip(self.mu, self.kT, strict=True), *poles]

    def resonances(self) -> list[tuple[float, float]]:
        """Return the centre and half width of each pole of a noninteracting device's G^r(ω).

        Each pole of a band adds a term c/(ω − z) to the self-energy, just as an extra level at the
        complex energy z would. The resonances are the eigenvalues of the device with those levels.
        """
        snapshot = self.snapshot
        channel_lead = snapshot.device.channel_lead
        h = snapshot.h
        channels = snapshot.channels
        wide_part = (channels.conj().T * self.flat[channel_lead]) @ channels
        bands = [self.bands[lead] for lead in channel_lead]
        pole_counts = [band.poles.size for band in bands]
        hopping = np.repeat(channels, pole_counts, axis=0)  # (extra level, orbital)
        strengths = -1j * np.concatenate([band.residues.conj() for band in bands])
        energies = np.concatenate([band.poles.conj() for band in bands])
        energies += np.repeat(self.mu[channel_lead], pole_counts)
        extended = np.block(
            [[h - 0.5j * wide_part, hopping.conj().T * strengths], [hopping, np.diag(energies)]]
        )
        return [(z.real, abs(z.imag)) for z in np.linalg.eigvals(extended)]

    def sums(self, families: Array, frequency: Array) -> Array:
        """Return the limit of −i Σ_j (l_j, r_j)/(i·frequency + γ_j) on an infinitely fine grid.

        The sum runs over the modes of one family, which is a channel and a sign σ; see `Modes` in
        `grid.py`. `families` has one for each row of `frequency`. The result is given as
        (row, side, …), where side 0 has the l_j and side 1 the r_j.
        """
        channel_lead = self.snapshot.device.channel_lead
        sums = np.empty((len(families), 2, *frequency.shape[1:]), dtype=complex)
        is_adding = families < channel_lead.size  # σ = +
        lead = channel_lead[families % channel_lead.size]
        for index, (band, kT, mu) in enumerate(zip(self.bands, self.kT, self.mu, strict=True)):
            plus = (lead == index) & is_adding
            filled, empty = _self_energies(band, kT, frequency[plus] - mu)
            sums[plus] = -np.stack([filled, empty], axis=1).conj()
            minus = (lead == index) & ~is_adding
            filled, empty = _self_energies(band, kT, -frequency[minus] - mu)
            sums[minus] = np.stack([empty, filled], axis=1)
        return sums

    def green_function(self, omega: float) -> Array:
        """Return G^r(ω) = (ω − h − Σ0)⁻¹ of a noninteracting device, as (orbital, orbital).

        This is Eq. (21) of the paper.
        """
        snapshot = self.snapshot
        h = snapshot.h
        by_lead = [
            retarded(band, np.asarray(omega - mu))
            for band, mu in zip(self.bands, self.mu, strict=True)
        ]
        by_channel = np.array(by_lead)[snapshot.device.channel_lead]
        self_energy = (snapshot.channels.conj().T * by_channel) @ snapshot.channels
        return np.linalg.inv(omega * np.eye(len(h)) - h - self_energy)


def retarded(band: RationalBand, y: Array) -> Array:
    """Return the retarded self-energy Σ0(y) for Γ = 1, which is Eq. (20) of the paper."""
    of_lower_poles = band.residues.conj() / (y[..., None] - band.poles.conj())
    return -0.5j * band.flat - 1j * of_lower_poles.sum(axis=-1)


def _self_energies(band: RationalBand, kT: float, y: Array) -> tuple[Array, Array]:
    """Return S+(y) and S−(y), the self-energies of the filled and of the empty states.

    They are Σ0/2 ∓ the integral with 1/2 − f. For a wide band that has a divergent constant, which
    is dropped, since it cancels between the two.
    """
    at_poles = band.residues * _thermal_logarithm(band.poles, kT) / (y[..., None] - band.poles)
    at_y = band(y) * _thermal_logarithm(y, kT)
    odd = (at_y - 2 * at_poles.real.sum(axis=-1)) / (2 * math.pi)
    half = retarded(band, y) / 2
    return half - odd, half + odd


def _thermal_logarithm(z: Array, kT: float) -> Array:
    """Return ψ(1/2 − iz/2πkT) + ln 2πkT, with the digamma function ψ. At kT = 0 it is ln(−iz)."""
    if kT == 0:
        return np.log(-1j * z + 1e-300)
    return digamma(0.5 - 1j * z / (2 * math.pi * kT)) + math.log(2 * math.pi * kT)
