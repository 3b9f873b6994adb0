"""How fast and how far a smooth periodic drive moves a device."""

import math
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.space import Space
from dynamics.integrators.fourier import fast_odd_count, harmonics, orders, tail
from dynamics.waveforms.shapes import Sine

_PER_CYCLE, _OF_FUNCTION, _MOST_SAMPLES = 15, 135, 3000
_BATH_SAMPLES = (45, 135, 405, 1215, 3645)
_SMOOTH = 1e-7  # of a parameter's swing: what its highest harmonics stay below
_COUNTS = 1e-2  # of that swing: a harmonic of this size is part of the drive


@dataclass(frozen=True)
class Shaking:
    """The `frequency`, `amplitude` and `width` are energies."""

    frequency: float  # ħΩ of the whole period
    order: int  # of the highest harmonic in the parameters
    amplitude: float  # by which a transition moves, against another or against a μ
    width: float  # of the sharpest feature that it passes: a Fermi edge, or an avoided crossing
    typical: Snapshot  # whose parameters are nearest to their mean
    of_baths: Array  # the size of each harmonic of their rates, against the mean; from the zeroth

    def order_of_baths(self, accuracy: float) -> int:
        """Their rates follow the eigenstates of H, and so can turn much faster than the drive."""
        return int(np.flatnonzero(self.of_baths > accuracy).max(initial=0))

    @property
    def quanta(self) -> float:
        """The harmonics in the phase of a transition."""
        return self.amplitude / self.frequency

    @property
    def turns(self) -> float:
        """For how many radians a transition rings. It is small if the state follows the drive."""
        rate = self.amplitude * self.frequency * self.order
        return min(self.quanta, rate / self.width**2)

    @property
    def is_slow_sweep(self) -> bool:
        """Whether the equations change much, but so slowly that the state follows them."""
        return self.turns < 1 and self.amplitude > 2 * max(self.frequency, self.width)


def shaking_of(segments: list[Segment], space: Space) -> Shaking | None:
    """Over the `segments` of a period. None for an edge or a kink, whose harmonics fade slowly."""
    device, start, period = segments[0].device, segments[0].start, segments[-1].stop
    period -= start
    if not all(x.smooth for x in segments[:-1]) or any(x.is_abrupt for x in segments[1:]):
        return None
    moving = [x for x in waveforms_of(device) if x.cycle or not x._comes_to_rest()]
    if any(x.cycle and not isinstance(x, Sine) for x in moving):
        return None
    counts = [_PER_CYCLE * period / x.cycle if x.cycle else _OF_FUNCTION for x in moving]
    count = max(*counts, 2 * period / min(x.max_step for x in segments), _PER_CYCLE)
    if count > _MOST_SAMPLES:
        return None
    count = fast_odd_count(count - 1e-3)
    snapshots = [Snapshot(device, start + period * n / count) for n in range(count)]
    H, is_pair = _energies(snapshots, space)
    mu, changes = np.array([x.mu for x in snapshots]), list[Array]()
    parameters = [H, mu, np.abs([x.channels for x in snapshots]) ** 2]
    if plain := device.jumps.count - device.jumps.thermal:
        parameters.append(np.abs([x.jumps[:plain] for x in snapshots]) ** 2)
    for own in (x.reshape(count, -1) for x in parameters):
        if (swing := np.abs(own - own.mean(axis=0)).max()) > 1e-12 * np.abs(own).max():
            changes.append((own - own.mean(axis=0)) / swing)
    if not changes or tail(change := np.hstack(changes), 0.3).max() > _SMOOTH:
        return None
    n, levels = orders(count), harmonics(np.einsum("tii->ti", H))
    rows, columns = np.nonzero(is_pair)
    hopping = np.abs(harmonics(H * ~np.eye(len(is_pair), dtype=bool))).max(axis=(1, 2))
    each = np.abs(levels[:, rows] - levels[:, columns]).max(axis=1) + 2 * hopping
    each += np.abs(harmonics(mu)).max(axis=1)
    coupling = np.mean([x.coupling for x in snapshots])
    width = math.pi * min(lead.kT for lead in device.leads) + coupling / 2
    return Shaking(
        frequency=math.tau * device.units.hbar / period,
        order=int(np.abs(n)[np.abs(harmonics(change)).max(axis=1) > _COUNTS].max()),
        amplitude=float(each[n != 0].sum()),
        width=float(min(width, hopping[0] + coupling / 2) if hopping.any() else width),
        typical=snapshots[int(np.linalg.norm(change, axis=1).argmin())],
        of_baths=_harmonics_of_baths(device, start, period),
    )


def _harmonics_of_baths(device: Device, start: float, period: float) -> Array:
    """Of L†L and LL†, at ever more times until the highest are negligible."""
    for count in _BATH_SAMPLES if device.jumps.thermal else ():
        times = (start + period * np.arange(count) / count).tolist()
        L = np.array([device.jumps.matrices(t)[-device.jumps.thermal :] for t in times])
        adjoint = L.conj().swapaxes(2, 3)
        sizes = np.abs([harmonics(L @ adjoint), harmonics(adjoint @ L)]).max(axis=(0, 3, 4))
        sizes = (sizes[: count // 2] / np.where(sizes[0], sizes[0], 1)).max(axis=1)
        if sizes[count // 3 :].max() < _SMOOTH or count == _BATH_SAMPLES[-1]:
            return np.asarray(sizes)
    return np.ones(1)


def _energies(snapshots: list[Snapshot], space: Space) -> tuple[Array, Array]:
    """H at each snapshot, and the pairs of its states between which there is a transition."""
    if not isinstance(space, FockSpace):  # no electron, or one in any orbital
        H = np.array([np.pad(space.hamiltonian(x), (0, 1)) for x in snapshots])
        return H, np.ones(H.shape[1:], bool)
    is_pair = np.any([x.channel_operators for x in snapshots[:3]], axis=(0, 1))
    is_pair[space.rows, space.columns] = True
    return np.array([x.H for x in snapshots]), is_pair
