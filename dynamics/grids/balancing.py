"""Balanced modes: the mixtures of a lead's poles that are both strongly driven and strongly felt.

A lead's correlation functions are sums of exponentials, one for each pole j with the rate γ_j:

    Σ_j b_j l_j exp(−γ_j t) from its filled states,   Σ_j b_j r_j exp(−γ_j t) from its empty ones.

The factors l_j and r_j say how strongly the system drives the auxiliary operator of that pole, by
acting on ρ from the left or from the right. The factor b_j says how strongly it acts back.

All poles matter about equally, and their effects largely cancel. Balanced truncation, from control
theory, mixes them into modes that can be ranked. At the frequency ω, the system drives a pole as
x_j(ω) = l_j/(γ_j + iω), or with r_j, and feels it as y_j(ω) = b_j/(γ_j + iω). With these responses
as the columns of X and the rows of Y, weighted by how much each ω matters,

    Y X = U h V†,    T = X V h^(−½),    T⁻ = h^(−½) U† Y,    G = T⁻ diag(γ) T.

The columns of T are the new modes, T⁻ is its left inverse, and G is the matrix of their rates. The
Hankel singular values h_k fall steadily, and say what each new mode is worth.

A *channel* is one combination d of annihilators that a lead couples to. Channels whose d is the
same up to a factor share one *family* of modes, whichever lead they belong to. A second family, of
*spectators*, tells the currents of those leads apart, and does not act back; see `basis.py`. A
*snapshot* is all parameters of the device at one instant. Only the modes with σ = +, which add an
electron to the system, are built here; those with σ = − are their conjugates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot, channel_rows
from dynamics.grids.basis import Family, LeadsApart
from dynamics.grids.grid import Modes

_ROUNDING = 2e-15  # of the largest h: modes that are worth less are lost in rounding
_NOTHING = 1e-13  # of the acting modes' h: spectators whose best is worth less hold only rounding
_PARALLEL = 1e-12  # the relative misfit up to which two channels have the same d
# More frequencies, and more settings of the leads, describe the job better. Both lengthen X and Y.
_POINTS_PER_DECADE = 8
_MOST_SETTINGS = 7


class Window(NamedTuple):
    """The frequencies that matter, by their distance from the nearest chemical potential."""

    widest: float  # beyond this distance, they count less and less
    blur: float  # within this distance, they count less too


class _Setting(NamedTuple):
    """The leads of a family's channels at one instant."""

    mu: Array  # of each channel's lead
    amplitudes: Array  # each channel's d, as a multiple of the family's


class Poles:
    """The poles with σ = + of some `channels`, end to end, without those that have no weight.

    A grid fixes only the products b·l and b·r. They are split so that |l| + |r| = b.

    Attributes:
        member: For each pole, the place of its channel among `channels`.
        lead: The lead of each pole.
        rates: γ at μ = 0.
        left: l.
        right: r.
        weights: b.
    """

    def __init__(self, modes: Modes, channels: Array) -> None:
        self._channels = channels
        self._leads = len(modes.grids)
        self.member, node = np.nonzero(np.abs(modes.left[channels]) + np.abs(modes.right[channels]))
        channel = channels[self.member]
        self.lead = modes.lead[channel]
        self.weights = modes.scale[channel, node]
        self.rates = modes.decay(np.zeros(self._leads))[channel, node]
        self.left = modes.left[channel, node] / self.weights
        self.right = modes.right[channel, node] / self.weights

    @property
    def leads_are_alike(self) -> bool:
        """Whether all channels have the same poles."""
        table = np.array([self.rates, self.left, self.right])
        by_member = [table[:, self.member == member] for member in range(self._channels.size)]
        return all(np.array_equal(poles, by_member[0]) for poles in by_member)

    def mixed(self, T: Array, inverse: Array, singular_values: Array, is_spectator: bool) -> Family:
        """Return the modes that T, given as (pole, mode), makes of these poles.

        `inverse` is its left inverse T⁻, and `singular_values` has the singular values h.
        """
        # γ at μ = 0, and then its derivative by each lead's μ.
        diagonals = [self.rates, *(-1j * (self.lead == lead) for lead in range(self._leads))]
        is_of_member = self.member == np.arange(self._channels.size)[:, None]
        return Family(
            channels=self._channels,
            rates=np.array([inverse * diagonal @ T for diagonal in diagonals]),
            left=is_of_member * self.left @ inverse.T,
            right=is_of_member * self.right @ inverse.T,
            weights=is_of_member * self.weights @ T,
            singular_values=singular_values,
            is_spectator=is_spectator,
        )


def balanced_families(
    modes: Modes,
    snapshots: Sequence[Snapshot],
    groups: Sequence[Array],
    window: Window,
    leads_apart: LeadsApart,
) -> list[Family]:
    """Return balanced modes that serve all `snapshots` of a job.

    They are mixed from the poles of `modes`, which should come from fine grids. Each of the
    `groups` from `parallel_channels` gives one family, and a second if it needs spectators.
    """
    families: list[Family] = []
    # Groups that are coupled alike, such as the two spins, must get the very same modes.
    by_coupling: dict[bytes, list[Family]] = {}
    for channels in groups:
        settings = _distinct_settings(snapshots, channels)
        amplitudes = [setting.amplitudes for setting in settings]
        key = np.concatenate([modes.lead[channels], *amplitudes]).tobytes()
        if key not in by_coupling:
            by_coupling[key] = _families(Poles(modes, channels), settings, window, leads_apart)
        families += [family._replace(channels=channels) for family in by_coupling[key]]
    return families


def parallel_channels(snapshots: Sequence[Snapshot], kinds: Array) -> list[Array]:
    """Return the groups of channels whose operators d stay parallel at all times.

    Only channels with equal rows in `kinds` are grouped. Those that never open are left out.
    """
    rows = channel_rows(snapshots)  # (instant, channel, orbital)
    is_open = np.any([snapshot.channels for snapshot in snapshots], axis=(0, 2))
    groups: list[list[int]] = []
    for channel in np.flatnonzero(is_open).tolist():
        for group in groups:
            # Rows that are all parallel have only one singular value.
            sizes = np.linalg.svdvals(rows[:, [*group, channel]].reshape(-1, rows.shape[2]))
            if (kinds[group[0]] == kinds[channel]).all() and sizes[1:].sum() < _PARALLEL * sizes[0]:
                group.append(channel)
                break
        else:
            groups.append([channel])
    return [np.array(group) for group in groups]


def following(sides: Sequence[list[Family]], snapshots: Sequence[Snapshot]) -> list[list[Family]]:
    """Return balanced modes that follow the bias, for dI/dV.

    Modes that suit one bias are poor for the slope there. So `sides` has the families that were
    found at two `snapshots`, a little above and a little below it, and they are scaled alike here.
    Their mean then serves the steady state, and their difference the slope.

    The result is three lists of families: those halfway, at the first snapshot and at the second.
    """
    triples = []
    for above, below in zip(*sides, strict=True):
        count = min(above.singular_values.size, below.singular_values.size)
        upper = _fixed_at(above, snapshots[0], count)
        lower = _matched_to(_fixed_at(below, snapshots[1], count), upper)
        middle = upper._replace(
            rates=(upper.rates + lower.rates) / 2,
            left=(upper.left + lower.left) / 2,
            right=(upper.right + lower.right) / 2,
            weights=(upper.weights + lower.weights) / 2,
            singular_values=(upper.singular_values + lower.singular_values) / 2,
        )
        triples.append((middle, upper, lower))
    return [list(families) for families in zip(*triples, strict=True)]


def _distinct_settings(snapshots: Sequence[Snapshot], channels: Array) -> list[_Setting]:
    """Return the settings of these channels at a few snapshots that differ as much as can be.

    Each new one is that which lies farthest from all that have been chosen.
    """
    rows = np.array([snapshot.channels[channels] for snapshot in snapshots])
    all_rows = rows.reshape(-1, rows.shape[2])
    strongest = all_rows[np.linalg.norm(all_rows, axis=1).argmax()]
    amplitudes = np.linalg.norm(rows, axis=2) * np.exp(1j * np.angle(rows @ strongest.conj()))
    mu = np.array([snapshot.mu[snapshot.device.channel_lead[channels]] for snapshot in snapshots])
    points = np.hstack([mu / (np.abs(mu).max() or 1), amplitudes / np.abs(amplitudes).max()])
    # A snapshot at which all the channels are closed drives nothing, and is never chosen.
    distance = np.where(amplitudes.any(axis=1), np.inf, 0)
    chosen: list[int] = []
    while len(chosen) < _MOST_SETTINGS and distance.any():
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return [_Setting(mu[n], amplitudes[n]) for n in chosen]


def _families(
    poles: Poles, settings: list[_Setting], window: Window, leads_apart: LeadsApart
) -> list[Family]:
    """Return the family that acts back, and its spectators if the leads differ."""
    # These list the responses x(ω) and y(ω), as (ω, pole). Those "apart" are what one channel does
    # beyond its share of the whole. The last channel needs none, since they add up to zero.
    driven = []
    felt = []
    driven_apart = []
    felt_apart = []
    for setting in settings:
        response = _weighted_response(poles, setting.mu, window)
        amplitude = setting.amplitudes[poles.member]
        driven_left = response * (amplitude.conj() * poles.left)
        driven_right = response * (amplitude.conj() * poles.right)
        felt_whole = response * (amplitude * poles.weights)
        driven += [driven_left, driven_right]
        felt.append(felt_whole)
        shares = np.abs(setting.amplitudes) ** 2 / np.sum(np.abs(setting.amplitudes) ** 2)
        for member, share in enumerate(shares[:-1]):
            beyond_share = np.where(poles.member == member, 1 - share, -share)
            # Counting one lead's electrons puts a phase on its r alone, so only r drives these.
            driven_apart.append(driven_right * beyond_share)
            felt_apart.append(felt_whole * beyond_share)
    # Counting statistics need the differences between the leads among the modes that act back.
    # Currents need them only as spectators, and a job that reads no current not at all.
    if leads_apart is LeadsApart.BY_MODES:
        driven += driven_apart
        felt += felt_apart
    X = _triangular_factor(driven).T
    T, inverse, singular_values = _balanced(X, _triangular_factor(felt))
    families = [poles.mixed(T, inverse, singular_values, is_spectator=False)]
    if felt_apart and leads_apart not in (LeadsApart.NOT, LeadsApart.BY_MODES):
        unbiased = [setting.amplitudes for setting in settings if np.ptp(setting.mu) == 0]
        if unbiased and poles.leads_are_alike:
            X = _triangular_factor(_split_off_common(driven, unbiased[0].conj())).T
            felt_apart = _split_off_common(felt_apart, unbiased[0])
        T, inverse, singular_values = _balanced(
            X, _triangular_factor(felt_apart), scale=singular_values[0]
        )
        families.append(poles.mixed(T, inverse, singular_values, is_spectator=True))
    return [family for family in families if family.singular_values.size]


def _split_off_common(responses: list[Array], amplitudes: Array) -> list[Array]:
    """Split responses into what all leads do alike, in proportion to `amplitudes`, and the rest.

    No spectator then mixes the two, so leads in equilibrium carry no current at any truncation.
    """
    whole = np.concatenate(responses)
    projector = np.outer(amplitudes.conj(), amplitudes) / np.vdot(amplitudes, amplitudes)
    common = whole @ np.kron(projector, np.eye(whole.shape[1] // amplitudes.size))
    return [common, whole - common]


def _weighted_response(poles: Poles, mu: Array, window: Window) -> Array:
    """Return 1/(γ + iω) as (ω, pole), times the square root of the weight of each ω.

    The frequencies are spaced logarithmically on both sides of each channel's `mu`, from a decade
    below the slowest rate to a decade above the fastest. The weight is dω/2π, times the `window`.
    """
    rates = poles.rates - 1j * mu[poles.member]
    slowest = rates.real.min()
    fastest = max(np.abs(poles.rates).max(), window.widest)
    count = round(_POINTS_PER_DECADE * np.log10(100 * fastest / slowest))
    steps = np.geomspace(slowest / 10, 10 * fastest, count)
    around_mu = np.unique(mu)[:, None] + np.concatenate([-steps, [0], steps])
    # A band's own poles may lie close to the axis, far from any μ. Each gets points of its own.
    sharp = rates[np.abs(poles.rates.imag) > poles.rates.real]
    around_sharp = -sharp.imag[:, None] + sharp.real[:, None] * np.sinh(np.linspace(-3, 3, 9))
    omega = np.unique(np.concatenate([around_mu, around_sharp], axis=None))
    distance = np.abs(omega[:, None] - mu).min(axis=1) + slowest
    weight = np.gradient(omega) / (2 * np.pi) * distance / (distance + window.blur)
    weight /= np.hypot(1, distance / window.widest)
    return np.sqrt(weight)[:, None] / (rates + 1j * omega[:, None])


def _triangular_factor(responses: list[Array]) -> Array:
    """Return a square matrix R that stands for the stack M of all these rows: R†R = M†M.

    It comes from a QR factorization, since forming M†M would lose half the digits.
    """
    return np.asarray(np.linalg.qr(np.concatenate(responses), mode="r"))


def _balanced(X: Array, Y: Array, scale: float = 0.0) -> tuple[Array, Array, Array]:
    """Return T, T⁻ and h, without the modes that are lost in rounding.

    That is judged against the largest h, or against `scale` if it is more.
    """
    U, singular_values, V_adjoint = np.linalg.svd(Y @ X, full_matrices=False)
    is_resolved = (singular_values > _ROUNDING * max(scale, singular_values[0])) & (
        singular_values[0] > _NOTHING * scale
    )
    root = np.sqrt(singular_values[is_resolved])
    T = X @ V_adjoint[is_resolved].conj().T / root
    inverse = U[:, is_resolved].conj().T @ Y / root[:, None]
    return T, inverse, singular_values[is_resolved]


def _fixed_at(family: Family, snapshot: Snapshot, count: int) -> Family:
    """Return the family's first `count` modes, with the snapshot's μ built into their rates.

    At a small bias the leads' poles nearly coincide, and each channel's own part of l and r can be
    huge, although their sum is not. The channels' operators are parallel, so at this snapshot only
    that sum drives the modes. Each part is therefore replaced by its channel's share of the sum.
    """
    rows = snapshot.channels[family.channels]
    overlap = rows @ rows.conj().T
    shares = overlap / overlap.trace()
    rates = np.zeros_like(family.rates[:, :count, :count])
    rates[0] = np.tensordot(np.append(1, snapshot.mu), family.rates[:, :count, :count], 1)
    return family._replace(
        rates=rates,
        left=shares @ family.left[:, :count],
        right=shares @ family.right[:, :count],
        weights=family.weights[:, :count],
        singular_values=family.singular_values[:count],
    )


def _matched_to(family: Family, target: Family) -> Family:
    """Rescale each mode of `family`, so that its l and r have the size and phase of the `target`'s.

    This changes no physics. It makes the modes smooth in the bias, also where the spectators pass
    through zero.
    """
    driving = np.vstack([family.left, family.right])
    target_driving = np.vstack([target.left, target.right])
    phase = np.exp(1j * np.angle(np.sum(driving.conj() * target_driving, axis=0)))
    factors = phase * np.linalg.norm(target_driving, axis=0) / np.linalg.norm(driving, axis=0)
    return family._replace(
        rates=factors[:, None] * family.rates / factors,
        left=family.left * factors,
        right=family.right * factors,
        weights=family.weights / factors,
    )
