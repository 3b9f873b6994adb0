"""The hierarchical equations of motion, written once for every tier and every method.

The paper is Jin et al., J. Chem. Phys. 140, 244111 (2014), and ħ = 1.

**Modes.** A lead couples to the system through *channels*, each a combination d of annihilators
that includes the factor √Γ. The paper's integrals over a lead's frequencies ω are replaced by sums
over nodes (see `grids/grid.py`). A *mode* k is one channel, one node and one sign σ. It has

    D_k         d† for σ = +, which adds an electron to the system, and d for σ = −;
    γ_k         a complex decay rate, which is −iσω for a node at a real ω;
    l_k, r_k    the weights with which D_k acts from the left and from the right.

**The rule.** An auxiliary density operator φ_S of tier n carries a sorted set S of n different
modes, and φ_∅ = ρ. With L = [H, ·] and s_k = (−1)^m, where m counts the modes of S after k:

    dφ_S/dt = −(iL + Σ_{k∈S} γ_k) φ_S
              − i Σ_{k∈S} s_k (l_k D_k φ_{S−k} + (−1)^n r_k φ_{S−k} D_k)
              − i Σ_{k∉S} s_k (D_k† φ_{S+k} − (−1)^n φ_{S+k} D_k†)

The hierarchy is pictured with ρ on top. So the second line comes from the tier *above*, and the
third from the tier *below*. The last tier that a method keeps has no third line.

**Relation to the paper.** For n = 0, 1 and 2 the rule gives Eqs. (D6a), (D6b) and (D6c):

    dρ/dt    = −iL ρ                                − i Σ_j [D_j†, φ_j]
    dφ_j/dt  = −(iL + γ_j) φ_j        − i C_j− ρ    − i Σ_k {D_k†, φ_jk}
    dφ_jk/dt = −(iL + γ_j + γ_k) φ_jk − i C_k+ φ_j  + i C_j+ φ_k

Here C_k± O = l_k D_k O ± r_k O D_k is the superoperator of Eq. (D5). On a grid of real frequencies,
l_k and r_k hold its Γ^σ(ω) and Γ^−σ(ω) times Δω/2π, apart from the strength that is in d. Likewise
φ_j is φ^σ(ω) Δω/2π, so that Σ_j stands for Σ_αμσ ∫dω/2π. There are two differences:

- Eq. (D6b) is printed with a commutator and dω′. It needs the anticommutator and dω′/2π.
- Eq. (D6c) lacks the last term, the *exchange* term. Leaving it out is the paper's approximation,
  `scba`, in which φ_jk and φ_kj are independent, and j may equal k. `heom2` keeps the term. The
  paper's text quotes it with −i; here it has +i, which makes φ_jk = −φ_kj, as fermions require.

`born` stops at the first tier, which gives the Born master equation, Eq. (3).

The current from lead α into the system is Eq. (8), with φ^σ = −i(A^σ − (A^−σ)†) from Eq. (D1):

    I_α = i Σ_{j in α} σ_j Tr[D_j† φ_j]

**Further terms.** Jump operators add their Lindblad term on every tier. A wide band adds
−¼ Σ_σ [D†, [D, φ_S]∓]∓ on every tier but the last, with commutators for even n and anticommutators
for odd n. If an operator of odd fermion parity takes the place of ρ, as for a spectral function,
n is one more in all these signs.

**Mixed modes.** So far each mode decays by itself, as the poles of a fit do. In any other basis of
the modes of one D, the rates are a matrix G, and each mode has a weight b_k on its D_k†. The first
line then gains −Σ_{k∈S} Σ_{j∉S} ± G_kj φ_{S−k+j}, with the sign that sorts j in from k's place, and
γ_k is G_kk.

The functions here act on plain matrices, and are meant to be read rather than to be fast. The fast
back ends take their signs from `sign` and `factors`, and the tests hold each against `derivative`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.methods import Method


class Truncation(NamedTuple):
    """The terms that a method keeps: `born` has depth 1, and `scba` depth 2 without exchange."""

    depth: int  # the last tier
    exchange: bool = True

    @classmethod
    def of(cls, method: Method) -> "Truncation":
        return cls(method.depth, method.exchange)

    def joined(self, S: tuple[int, ...], k: int) -> tuple[int, ...]:
        """Return S + k. Without exchange, modes stay in the order in which they came."""
        return tuple(sorted((*S, k))) if self.exchange else (*S, k)

    def leaving(self, S: tuple[int, ...]) -> range:
        """Return the places in S that the rule's second line sums over.

        With exchange that is all of them. Without, it is only the place of the newest mode.
        """
        return range(len(S)) if self.exchange else range(len(S))[-1:]


class Mode(NamedTuple):
    """The operator and the coefficients of one mode k."""

    D: Array  # as a matrix on the system's states
    gamma: complex  # γ_k
    left: complex  # l_k
    right: complex  # r_k
    weight: complex = 1  # b_k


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
    """Return dφ_S/dt, as a matrix on the system's states.

    Args:
        S: The modes of the operator, as indices into `modes`.
        phi: Returns the auxiliary density operator of any set of modes; `phi(())` is ρ.
        H: The system's Hamiltonian.
        modes: All modes of all leads.
        truncation: The last tier, and whether the exchange term is kept.
        jumps: The Lindblad jump operators.
        wide: Both d and d† of each channel that has a wide band.
        odd: Whether the operator in place of ρ has odd fermion parity.
        G: The matrix of the rates of mixed modes, or None if each mode decays by itself.
    """
    n = len(S) + odd
    change = _uncoupled(H, jumps, sum(modes[k].gamma for k in S), phi(S))
    for place in truncation.leaving(S):
        above = S[:place] + S[place + 1 :]
        change += sign(place, len(S)) * _from_above(n, modes[S[place]], phi(above))
        if G is not None:
            for j in set(range(len(modes))) - set(S):
                swapped = truncation.joined(above, j)
                sorting_sign = sign(place, len(S)) * sign(swapped.index(j), len(S))
                change -= sorting_sign * G[S[place], j] * phi(swapped)
    if len(S) == truncation.depth:
        return change
    for k, mode in enumerate(modes):
        if k not in S or not truncation.exchange:
            below = truncation.joined(S, k)
            place = below.index(k) if truncation.exchange else len(S)
            change += sign(place, len(below)) * mode.weight * _from_below(n, mode.D, phi(below))
    return change + sum(_wide_band(n, D, phi(S)) for D in wide)


def sign(place: int, n: int) -> int:
    """Return s_k for the mode at this `place`, counted from 0, in a set of n modes."""
    return (-1) ** (n - 1 - place)


def factors(n: int) -> tuple[Array, Array]:
    """Return the factors ±i of the rule's four products on tier n, without s_k, as two pairs.

    The first pair multiplies l D φ and r φ D, from above. The second multiplies D† φ and φ D†,
    from below.
    """
    # With this D and its transpose, the product from the left lands on the first diagonal element,
    # and that from the right on the second.
    D = np.array([[0, 1], [0, 0]])
    return _from_above(n, Mode(D, 0, 1, 1), D.T).diagonal(), _from_below(n, D.T, D.T).diagonal()


def _uncoupled(H: Array, jumps: Sequence[Array], gamma: complex, phi: Array) -> Array:
    """Return the rule's first line, −(iL + γ) φ, plus the Lindblad term of the `jumps`."""
    change = -1j * (H @ phi - phi @ H) - gamma * phi
    for c in jumps:
        change += c @ phi @ _dag(c) - (_dag(c) @ c @ phi + phi @ _dag(c) @ c) / 2
    return change


def _from_above(n: int, k: Mode, phi: Array) -> Array:
    """Return one term of the second line, without s_k. It is −i C± φ, with C± of Eq. (D5)."""
    return -1j * (k.left * k.D @ phi + (-1) ** n * k.right * phi @ k.D)


def _from_below(n: int, D: Array, phi: Array) -> Array:
    """Return one term of the third line, without s_k: −i[D†, φ], or −i{D†, φ} for odd n."""
    return -1j * (_dag(D) @ phi - (-1) ** n * phi @ _dag(D))


def _wide_band(n: int, D: Array, phi: Array) -> Array:
    """Return the term that a wide band adds without delay, −¼ [D†, [D, φ]∓]∓.

    It is the adiabatic elimination of a mode with l = r = γ/4, in the limit γ → ∞.
    """
    return _from_below(n, D, _from_above(n + 1, Mode(D, 0, 1 / 4, 1 / 4), phi))


def _dag(operator: Array) -> Array:
    return operator.conj().T
