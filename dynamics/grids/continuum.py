"""The leads with no grid at all: their true Fermi functions and self-energies."""

import math

import numpy as np
from scipy.special import digamma, expit

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.band_fit import RationalBand
from dynamics.grids.scales import band_seen_from_mu


class Continuum:
    """`accuracy` only matters for a band that has to be fitted."""

    def __init__(self, snapshot: Snapshot, accuracy: float) -> None:
        self.snapshot, self.mu = snapshot, snapshot.mu
        leads = snapshot.device.leads
        self.kT = np.array([lead.kT for lead in leads])
        self.bands = [
            band_seen_from_mu(x, mu, accuracy) for x, mu in zip(leads, self.mu, strict=True)
        ]
        self.flat = np.array([band.flat for band in self.bands])

    def shapes(self, omega: float) -> Array:
        """b(ω) of each lead."""
        return np.array([b(omega - mu).real for b, mu in zip(self.bands, self.mu, strict=True)])

    def fillings(self, omega: float | Array) -> Array:
        """f(ω) of each lead."""
        warm = self.kT > 0
        return np.where(
            warm, expit((self.mu - omega) / np.where(warm, self.kT, 1)), omega < self.mu
        )

    def features(self) -> list[tuple[float, float]]:
        """The centre and width of each Fermi edge and band pole."""
        poles = [
            (mu + z.real, z.imag)
            for b, mu in zip(self.bands, self.mu, strict=True)
            for z in b.poles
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
        """−i Σ_j (l_j, r_j)/(i·frequency + γ_j) over a family's modes, as (element, side, …)."""
        channel_lead = self.snapshot.device.channel_lead
        sums = np.empty((len(families), 2, *frequency.shape[1:]), dtype=complex)
        adding, lead = families < channel_lead.size, channel_lead[families % channel_lead.size]
        for index, (band, kT, mu) in enumerate(zip(self.bands, self.kT, self.mu, strict=True)):
            plus, minus = (lead == index) & adding, (lead == index) & ~adding
            sums[plus] = -np.stack(self_energies(band, kT, frequency[plus] - mu), axis=1).conj()
            sums[minus] = np.stack(self_energies(band, kT, -frequency[minus] - mu)[::-1], axis=1)
        return sums

    def green_function(self, omega: float) -> Array:
        """G^r(ω) of a noninteracting device."""
        snapshot = self.snapshot
        h = snapshot.h
        each = [
            retarded(b, np.asarray(omega - mu)) for b, mu in zip(self.bands, self.mu, strict=True)
        ]
        widths = np.array(each)[snapshot.device.channel_lead]
        self_energy = (snapshot.channels.conj().T * widths) @ snapshot.channels
        return np.linalg.inv(omega * np.eye(len(h)) - h - self_energy)


def retarded(band: RationalBand, y: Array) -> Array:
    """Σ0 = ∫dω/2π b(ω)/(y − ω + i0)."""
    below = band.residues.conj() / (y[..., None] - band.poles.conj())
    return -0.5j * band.flat - 1j * below.sum(axis=-1)


def self_energies(band: RationalBand, kT: float, y: Array) -> tuple[Array, Array]:
    """S± = ∫dω/2π b(ω) f±(ω)/(y − ω + i0) for filled (f+ = f) and empty (f− = 1 − f) states.

    A wide band's divergent constant is dropped: it cancels between the two.
    """
    at_poles = band.residues * _thermal(band.poles, kT) / (y[..., None] - band.poles)
    odd = (band(y) * _thermal(y, kT) - 2 * at_poles.real.sum(axis=-1)) / (2 * math.pi)
    half = retarded(band, y) / 2
    return half - odd, half + odd


def _thermal(z: Array, kT: float) -> Array:
    """ψ(1/2 − iz/2πkT) + ln 2πkT, which tends to ln(−iz) at kT = 0."""
    if kT == 0:
        return np.log(-1j * z + 1e-300)
    return digamma(0.5 - 1j * z / (2 * math.pi * kT)) + math.log(2 * math.pi * kT)
