"""The hierarchy, once, for every tier.

An operator φ_S of tier n carries a sorted set S of n different modes, and φ_∅ = ρ. With L = [H, ·]
and s_k = (−1)^m, where m counts the modes of S that come after k:

    φ_S' = −(iL + Σ_{k∈S} γ_k) φ_S
           − i Σ_{k∈S} s_k (l_k D_k φ_{S−k} + (−1)^n r_k φ_{S−k} D_k)
           − i Σ_{k∉S} s_k (D_k† φ_{S+k} − (−1)^n φ_{S+k} D_k†)

Jump operators add their Lindblad term on every tier. A wide band adds −¼ Σ_σ [D†, [D, φ_S]∓]∓ on
every tier but the last. For an operator of odd parity in place of ρ, n is one more.

These modes are poles. In any other basis of the modes of one D, the rates are a matrix G, and each
mode has a weight b_k on its D_k†. The first term then gains −Σ_{k∈S} Σ_{j∉S} ± G_kj φ_{S−k+j}, with
the sign that sorts j in from k's place, and γ_k is G_kk.

The functions here act on plain matrices. The storages in `any_tier` and `balanced` read their
factors off them, and the tests hold every back end against `derivative`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.methods import Method


class Truncation(NamedTuple):
    """A method is a choice of terms: `born` has depth 1, and `scba` depth 2 without exchange."""

    depth: int
    exchange: bool = True

    @classmethod
    def of(cls, method: Method) -> "Truncation":
        return cls(method.depth, method.exchange)

    def joined(self, S: tuple[int, ...], k: int) -> tuple[int, ...]:
        """S + k. Without exchange, modes stay in the order in which they came."""
        return tuple(sorted((*S, k))) if self.exchange else (*S, k)

    def leaving(self, S: tuple[int, ...]) -> range:
        """The places in S that the middle sum runs over: all, or only that of the newest mode."""
        return range(len(S)) if self.exchange else range(len(S))[-1:]


class Mode(NamedTuple):
    D: Array
    gamma: complex
    left: complex  # l_k
    right: complex  # r_k
    weight: complex = 1  # b_k


def sign(place: int, n: int) -> int:
    """s_k for the mode at this place among n."""
    return (-1) ** (n - 1 - place)


def alone(H: Array, jumps: Sequence[Array], gamma: complex, phi: Array) -> Array:
    change = -1j * (H @ phi - phi @ H) - gamma * phi
    for c in jumps:
        change += c @ phi @ _dag(c) - (_dag(c) @ c @ phi + phi @ _dag(c) @ c) / 2
    return change


def from_above(n: int, k: Mode, phi: Array) -> Array:
    return -1j * (k.left * k.D @ phi + (-1) ** n * k.right * phi @ k.D)


def from_below(n: int, D: Array, phi: Array) -> Array:
    return -1j * (_dag(D) @ phi - (-1) ** n * phi @ _dag(D))


def wide_band(n: int, D: Array, phi: Array) -> Array:
    """A mode with l = r = γ/4 and γ → ∞ follows φ at once."""
    return from_below(n, D, from_above(n + 1, Mode(D, 0, 1 / 4, 1 / 4), phi))


def derivative(
    S: tuple[int, ...],
    phi: Callable[[tuple[int, ...]], Array],
    H: Array,
    modes: Sequence[Mode],
    truncation: Truncation,
    *,
    jumps: Sequence[Array] = (),
    wide: Sequence[Array] = (),
    odd: bool = False,
    G: Array | None = None,
) -> Array:
    """φ_S'. `wide` lists d and d† of each channel with a wide band; `G` is None for poles."""
    n = len(S) + odd
    change = alone(H, jumps, sum(modes[k].gamma for k in S), phi(S))
    for place in truncation.leaving(S):
        above = S[:place] + S[place + 1 :]
        change += sign(place, len(S)) * from_above(n, modes[S[place]], phi(above))
        for j in () if G is None else set(range(len(modes))) - set(S):
            swapped = truncation.joined(above, j)
            order = sign(place, len(S)) * sign(swapped.index(j), len(S))
            change -= order * G[S[place], j] * phi(swapped)  # type: ignore[index]
    if len(S) == truncation.depth:
        return change
    for k, mode in enumerate(modes):
        if k not in S or not truncation.exchange:
            below = truncation.joined(S, k)
            place = below.index(k) if truncation.exchange else len(S)
            change += sign(place, len(below)) * mode.weight * from_below(n, mode.D, phi(below))
    return change + sum(wide_band(n, D, phi(S)) for D in wide)


def factors(n: int) -> tuple[Array, Array]:
    """On tier n: the factors of (l D φ, r φ D) from above, and of (D† φ, φ D†) from below."""
    # With these two, a product from the left and one from the right land on different elements.
    D = np.array([[0, 1], [0, 0]])
    return from_above(n, Mode(D, 0, 1, 1), D.T).diagonal(), from_below(n, D.T, D.T).diagonal()


def _dag(operator: Array) -> Array:
    return operator.conj().T
