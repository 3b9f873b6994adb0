"""Balanced modes: the mixtures of poles that are both strongly driven and strongly felt.

A pole j is driven as x_j(ω) = l_j/(γ_j + iω), or with r_j, and is felt as y_j(ω) = b_j/(γ_j + iω).
With these responses as the columns of X and the rows of Y, weighted by how much each ω matters,

    Y X = U h V†,    T = X V h^(−½),    T⁻ = h^(−½) U† Y,    G = T⁻ diag(γ) T.

The singular values h_k fall steadily, and say what each new mode is worth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot, channel_rows
from dynamics.grids.basis import Family, LeadsApart
from dynamics.grids.grid import Modes

_ROUNDING = 2e-15
_NOTHING = 1e-13  # of the acting modes: spectators that are worth less only hold rounding
_POINTS_PER_DECADE = 8
_MOST_SETTINGS = 7


class Window(NamedTuple):
    """The frequencies that matter: up to `widest` from the μ's, and less within `blur` of one."""

    widest: float
    blur: float


class Setting(NamedTuple):
    """The leads of a family at one time."""

    mu: Array  # of each channel's lead
    amplitudes: Array  # each channel's d, as a multiple of the family's


class Poles:
    """Those of some `channels` end to end, with σ = +, each scaled so that |l| + |r| = b."""

    def __init__(self, modes: Modes, channels: Array) -> None:
        self.member, node = np.nonzero(np.abs(modes.left[channels]) + np.abs(modes.right[channels]))
        own = channels[self.member], node
        self.lead, self.weights = modes.lead[own[0]], modes.scale[own]
        self.rates = modes.decay(np.zeros(len(modes.grids)))[own]
        self.left, self.right = modes.left[own] / self.weights, modes.right[own] / self.weights
        self._channels, self._leads = channels, len(modes.grids)

    @property
    def leads_are_alike(self) -> bool:
        """Whether all channels have the same poles."""
        table = np.array([self.rates, self.left, self.right])
        each = [table[:, self.member == member] for member in range(self._channels.size)]
        return all(np.array_equal(own, each[0]) for own in each)

    def mixed(self, T: Array, inverse: Array, worth: Array, is_spectator: bool) -> Family:
        """The modes that T, as (pole, mode), and its left `inverse` make of these poles."""
        diagonals = [self.rates, *(-1j * (self.lead == lead) for lead in range(self._leads))]
        of_member = self.member == np.arange(self._channels.size)[:, None]
        return Family(
            self._channels,
            np.array([inverse * diagonal @ T for diagonal in diagonals]),
            of_member * self.left @ inverse.T,
            of_member * self.right @ inverse.T,
            of_member * self.weights @ T,
            worth,
            is_spectator,
        )


def balanced_families(
    modes: Modes,
    snapshots: Sequence[Snapshot],
    groups: Sequence[Array],
    window: Window,
    leads_apart: LeadsApart,
) -> list[Family]:
    """The modes for all `snapshots` of a job, from the fine grids of `modes`.

    The channels of a group have the same d up to a factor, and share their modes, whichever lead
    they belong to.
    """
    families: list[Family] = []
    known: dict[bytes, list[Family]] = {}  # the two spins must get the very same modes
    for channels in groups:
        settings = _settings(snapshots, channels)
        key = np.concatenate([modes.lead[channels], *(x.amplitudes for x in settings)]).tobytes()
        if key not in known:
            known[key] = _families(Poles(modes, channels), settings, window, leads_apart)
        families += [family._replace(channels=channels) for family in known[key]]
    return families


def parallel_channels(snapshots: Sequence[Snapshot], kinds: Array) -> list[Array]:
    """The channels whose operators stay parallel at all times, among those of one kind."""
    rows, is_open = channel_rows(snapshots), np.any([x.channels for x in snapshots], axis=(0, 2))
    families: list[list[int]] = []
    for channel in np.flatnonzero(is_open).tolist():
        for family in families:
            sizes = np.linalg.svdvals(rows[:, [*family, channel]].reshape(-1, rows.shape[2]))
            if (kinds[family[0]] == kinds[channel]).all() and sizes[1:].sum() < 1e-12 * sizes[0]:
                family.append(channel)
                break
        else:
            families.append([channel])
    return [np.array(family) for family in families]


def _settings(snapshots: Sequence[Snapshot], channels: Array) -> list[Setting]:
    """A few that are as far from each other as can be."""
    rows = np.array([snapshot.channels[channels] for snapshot in snapshots])
    flat = rows.reshape(-1, rows.shape[2])
    strongest = flat[np.linalg.norm(flat, axis=1).argmax()]
    amplitudes = np.linalg.norm(rows, axis=2) * np.exp(1j * np.angle(rows @ strongest.conj()))
    mu = np.array([x.mu[x.device.channel_lead[channels]] for x in snapshots])
    points = np.hstack([mu / (np.abs(mu).max() or 1), amplitudes / np.abs(amplitudes).max()])
    # A family that is closed drives nothing.
    distance = np.where(amplitudes.any(axis=1), np.inf, 0)
    chosen: list[int] = []
    while len(chosen) < _MOST_SETTINGS and distance.any():
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return [Setting(mu[n], amplitudes[n]) for n in chosen]


def _families(
    poles: Poles, settings: list[Setting], window: Window, leads_apart: LeadsApart
) -> list[Family]:
    """The family that acts back, and its spectators if the leads differ."""
    driven, felt, driven_apart, felt_apart = [], [], [], []
    for setting in settings:
        response, u = _response(poles, setting.mu, window), setting.amplitudes[poles.member]
        driven += [response * (u.conj() * v) for v in (poles.left, poles.right)]
        felt.append(response * (u * poles.weights))
        shares = np.abs(setting.amplitudes) ** 2 / np.sum(np.abs(setting.amplitudes) ** 2)
        for member, share in enumerate(shares[:-1]):
            beyond_share = (poles.member == member) - share
            driven_apart.append(driven[-1] * beyond_share)  # only r carries a counting field
            felt_apart.append(felt[-1] * beyond_share)
    if leads_apart is LeadsApart.BY_MODES:
        driven, felt = driven + driven_apart, felt + felt_apart
    X = _triangle(driven).T
    found = [poles.mixed(*_balanced(X, _triangle(felt)), is_spectator=False)]
    if felt_apart and leads_apart not in (LeadsApart.NOT, LeadsApart.BY_MODES):
        resting = [x.amplitudes for x in settings if np.ptp(x.mu) == 0]
        if resting and poles.leads_are_alike:
            X = _triangle(_split(driven, resting[0].conj())).T
            felt_apart = _split(felt_apart, resting[0])
        watching = _balanced(X, _triangle(felt_apart), found[0].worth[0])
        found.append(poles.mixed(*watching, is_spectator=True))
    return [family for family in found if family.worth.size]


def _split(responses: list[Array], amplitudes: Array) -> list[Array]:
    """Into what all leads do alike, and the rest.

    No spectator then mixes the two, so leads in equilibrium carry no current at any cut.
    """
    whole = np.concatenate(responses)
    shares = np.outer(amplitudes.conj(), amplitudes) / np.vdot(amplitudes, amplitudes)
    alike = whole @ np.kron(shares, np.eye(whole.shape[1] // amplitudes.size))
    return [alike, whole - alike]


def _response(poles: Poles, mu: Array, window: Window) -> Array:
    """1/(γ + iω) as (ω, pole), times the square root of the weight of each ω."""
    rates = poles.rates - 1j * mu[poles.member]
    slowest, fastest = rates.real.min(), max(np.abs(poles.rates).max(), window.widest)
    count = round(_POINTS_PER_DECADE * np.log10(100 * fastest / slowest))
    steps = np.geomspace(slowest / 10, 10 * fastest, count)
    around = [np.unique(mu)[:, None] + np.concatenate([-steps, [0], steps])]
    # A band's own poles may lie close to the axis, far from any μ.
    sharp = rates[np.abs(poles.rates.imag) > poles.rates.real]
    around.append(-sharp.imag[:, None] + sharp.real[:, None] * np.sinh(np.linspace(-3, 3, 9)))
    omega = np.unique(np.concatenate(around, axis=None))
    near = np.abs(omega[:, None] - mu).min(axis=1) + slowest
    weight = np.gradient(omega) / (2 * np.pi) * near / (near + window.blur)
    weight /= np.hypot(1, near / window.widest)
    return np.sqrt(weight)[:, None] / (rates + 1j * omega[:, None])


def _triangle(responses: list[Array]) -> Array:
    """A square matrix that stands for all these rows. Squaring them would lose half the digits."""
    return np.asarray(np.linalg.qr(np.concatenate(responses), mode="r"))


def _balanced(X: Array, Y: Array, scale: float = 0.0) -> tuple[Array, Array, Array]:
    """T, T⁻ and h, without what is lost in the rounding of `scale` or of the largest h."""
    U, worth, V = np.linalg.svd(Y @ X, full_matrices=False)
    kept = (worth > _ROUNDING * max(scale, worth[0])) & (worth[0] > _NOTHING * scale)
    root = np.sqrt(worth[kept])
    return X @ V[kept].conj().T / root, U[:, kept].conj().T @ Y / root[:, None], worth[kept]


# Balanced modes that follow the bias, for dI/dV.
#
# Modes that suit one bias are poor for the slope there. So they are found a little above and below
# it, and scaled alike. Their mean then serves the steady state, and their difference the slope.


def following(sides: Sequence[list[Family]], snapshots: Sequence[Snapshot]) -> list[list[Family]]:
    """From the families at two snapshots: those halfway, at the first and at the second."""
    found = []
    for pair in zip(*sides, strict=True):
        count = min(family.worth.size for family in pair)
        upper, lower = (_fixed(*each, count) for each in zip(pair, snapshots, strict=True))
        # Equal l and r make the modes smooth in the bias, also where the spectators pass zero.
        ours, theirs = (np.vstack([x.left, x.right]) for x in (lower, upper))
        phase = np.exp(1j * np.angle(np.sum(ours.conj() * theirs, axis=0)))
        lower = _scaled(
            lower, phase * np.linalg.norm(theirs, axis=0) / np.linalg.norm(ours, axis=0)
        )
        arrays = ("rates", "left", "right", "weights", "worth")
        middle = upper._replace(**{x: (getattr(upper, x) + getattr(lower, x)) / 2 for x in arrays})
        found.append((middle, upper, lower))
    return [list(families) for families in zip(*found, strict=True)]


def _fixed(family: Family, snapshot: Snapshot, count: int) -> Family:
    """Its first modes, with all that depends on the snapshot taken in.

    Each channel's own part of l can be huge at a small bias, so it gets its share of the sum.
    """
    rows = snapshot.channels[family.channels]
    overlap = rows @ rows.conj().T
    shares, rates = overlap / overlap.trace(), np.zeros_like(family.rates[:, :count, :count])
    rates[0] = np.tensordot(np.append(1, snapshot.mu), family.rates[:, :count, :count], 1)
    return family._replace(
        rates=rates,
        left=shares @ family.left[:, :count],
        right=shares @ family.right[:, :count],
        weights=family.weights[:, :count],
        worth=family.worth[:count],
    )


def _scaled(family: Family, factors: Array) -> Family:
    return family._replace(
        rates=factors[:, None] * family.rates / factors,
        left=family.left * factors,
        right=family.right * factors,
        weights=family.weights / factors,
    )
