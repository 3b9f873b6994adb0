"""The paper's Born and SCBA equations, integrated literally, in its own symbols.

The paper is J. Jin, J. Li, Y. Liu, X.-Q. Li and Y. Yan, J. Chem. Phys. 140, 244111 (2014),
arXiv:1110.4417. Its Appendix D turns the master equation into ordinary differential equations for
the density matrix ρ and two tiers of auxiliary operators. With ħ = e = 1 and L = [H, ·], they are

    dρ/dt            = −i L ρ − i Σ_j ∫dω/2π [a_j†, φ_j(ω)]                                 (D6a)
    dφ_j(ω)/dt       = −i (L − σω) φ_j(ω) − i C_j−(ω) ρ
                       − i Σ_j′ ∫dω′/2π {a_j′†, φ_jj′(ω, ω′)}                               (D6b)
    dφ_jj′(ω, ω′)/dt = −i (L − σω − σ′ω′) φ_jj′(ω, ω′) − i C_j′+(ω′) φ_j(ω)                 (D6c)

    C_j±(ω) X        = Γ_α^σ(ω) a_j X ± Γ_α^−σ(ω) X a_j                                     (D5)

Here j = (α, μ, σ) stands for a lead α, a spin μ and a sign σ, so φ_j(ω) is the paper's φ^σ_αμ(ω).
The operator a_j is a†_μ for σ = + and a_μ for σ = −. The Born approximation leaves out φ_jj′. The
printed Eq. (D6b) has a commutator and lacks the 2π; the form above follows from Eq. (D3).

This script couples an empty Anderson dot to two biased leads at t = 0. It shares no code with the
package's solvers, and draws its currents over theirs. It takes under a minute and 1.5 GB of memory.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import qutip
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import dynamics as dyn
from models import AndersonFormulas, anderson

Array: TypeAlias = NDArray[Any]

EPSILON = -1.0  # the dot's level
U = 3.0  # the repulsion between its two electrons
GAMMA = 0.5  # the width that each lead gives the level
W = 2.0  # the width of each lead's Lorentzian band
kT = 0.5
BIAS = 3.0
TIMES = np.linspace(0, 5, 21)

# The Anderson Hamiltonian, Eq. (22). It is diagonal in the four states of the dot, so that
# (L X)_mn = (E_m − E_n) X_mn.
a_up = qutip.fdestroy(2, 0)
a_down = qutip.fdestroy(2, 1)
n_up = a_up.dag() * a_up
n_down = a_down.dag() * a_down
H = EPSILON * (n_up + n_down) + U * n_up * n_down
L = np.subtract.outer(H.diag(), H.diag())

# The grid is dense at the levels and Fermi edges, and sparse in the tails of the bands. A spacing
# Δω makes the leads echo after the time 2π/Δω, so a longer run needs more points.
x, dx = np.linspace(-2.0, 2.0, 36, retstep=True)
omega = 3 * np.sinh(x)
weights = 3 * np.cosh(x) * dx / (2 * np.pi)  # ∫dω/2π becomes a sum with these weights.

# These have one entry for each of the eight values of j.
J = list(product(["L", "R"], [a_up, a_down], [+1, -1]))
is_left = np.array([lead == "L" for lead, _, _ in J])
sigma = np.array([sign for _, _, sign in J])
a = np.array([(a_mu.dag() if sign > 0 else a_mu).full() for _, a_mu, sign in J])
a_dagger = a.conj().transpose(0, 2, 1)

# The band, Eq. (E1), and its filled and empty parts Γ^+ = Γ f and Γ^− = Γ (1 − f), all as (j, ω).
above_mu = omega - np.where(is_left, BIAS / 2, -BIAS / 2)[:, None]
Gamma = GAMMA * W**2 / (above_mu**2 + W**2)
Gamma_sigma = Gamma / (1 + np.exp(sigma[:, None] * above_mu / kT))
Gamma_minus_sigma = Gamma - Gamma_sigma

# L − σω has the shape (j, ω, 4, 4), and L − σω − σ′ω′ has the shape (j, ω, j′, ω′, 4, 4).
sigma_omega = np.outer(sigma, omega)
L_first = L - sigma_omega[..., None, None]
L_second = L - np.add.outer(sigma_omega, sigma_omega)[..., None, None]


def C(sign: int, X: Array) -> Array:
    """Return C_j±(ω) X of Eq. (D5). X has the shape (…, 4, 4), and the result (…, j, ω, 4, 4)."""
    X = X[..., None, :, :]
    from_the_left = Gamma_sigma[..., None, None] * (a @ X)[..., None, :, :]
    from_the_right = sign * Gamma_minus_sigma[..., None, None] * (X @ a)[..., None, :, :]
    return from_the_left + from_the_right


def integral(phi: Array) -> Array:
    """Return ∫dω/2π over the last frequency of `phi`, whose shape is (…, ω, 4, 4)."""
    return np.einsum("w,...wmn->...mn", weights, phi)


def unpack(y: Array) -> tuple[Array, Array, Array]:
    """Split the vector that `solve_ivp` integrates into ρ, φ_j(ω) and, still flat, φ_jj′(ω, ω′)."""
    rho, phi, phi2 = np.split(y, [L.size, L.size + L_first.size])
    return rho.reshape(L.shape), phi.reshape(L_first.shape), phi2


def born(t: float, y: Array) -> Array:
    """Return dy/dt from Eqs. (D6a) and (D6b), without the second tier."""
    rho, phi, _ = unpack(y)
    summed = integral(phi)
    rho_dot = -1j * L * rho - 1j * (a_dagger @ summed - summed @ a_dagger).sum(axis=0)
    phi_dot = -1j * L_first * phi - 1j * C(-1, rho)
    return np.concatenate([rho_dot.ravel(), phi_dot.ravel()])


def scba(t: float, y: Array) -> Array:
    """Return dy/dt from Eqs. (D6a), (D6b) and (D6c)."""
    _, phi, phi2 = unpack(y)
    phi2 = phi2.reshape(L_second.shape)
    rho_dot, phi_dot, _ = unpack(born(t, y))
    summed = integral(phi2)  # (j, ω, j′, 4, 4)
    phi_dot = phi_dot - 1j * (a_dagger @ summed + summed @ a_dagger).sum(axis=2)
    phi2_dot = -1j * (L_second * phi2 + C(+1, phi))
    return np.concatenate([rho_dot.ravel(), phi_dot.ravel(), phi2_dot.ravel()])


def left_current(y: Array) -> float:
    """Return I_L = i Σ_μσ σ ∫dω/2π Tr[a_j† φ_j(ω)], which is Eq. (8) in terms of Eq. (D1)."""
    _, phi, _ = unpack(y)
    traces = np.trace(a_dagger @ integral(phi), axis1=1, axis2=2)
    return float(np.sum(1j * sigma * traces, where=is_left).real)


def currents(method: str, times: Array) -> Array:
    """Return the current from the left lead at these `times`, by "born" or "scba"."""
    right_hand_side = {"born": born, "scba": scba}[method]
    size = L.size + L_first.size + (L_second.size if method == "scba" else 0)
    y0 = np.zeros(size, dtype=complex)
    # The first element of ρ is the empty dot's. It is not yet correlated with the leads, so φ = 0.
    y0[0] = 1
    # The solver averages its error over a million mostly tiny entries, so it needs tight bounds.
    solution = solve_ivp(right_hand_side, (0, times[-1]), y0, t_eval=times, rtol=1e-5, atol=1e-8)
    return np.array([left_current(y) for y in solution.y.T])


def draw(figure: Figure) -> None:
    """Draw these currents over those of `evolve`, and mark the steady states."""
    dot = anderson(EPSILON, U, GAMMA, kT, bandwidth=W, bias=BIAS)
    steady = {  # Both are solved in the frequency domain, and SCBA by the closed form of Eq. (27).
        "born": dyn.steady_state(dot, "born").current["L"],
        "scba": AndersonFormulas(EPSILON, U, (GAMMA, GAMMA), kT, W, BIAS).current,
    }
    ax = figure.subplots()
    for method, name, colour in [("born", "Born", "#E69F00"), ("scba", "SCBA", "#0072B2")]:
        run = dyn.evolve(dot, np.linspace(0, TIMES[-1], 301), method, initial="empty")
        ax.plot(run.times, run.current["L"], color=colour, label=f"{name}, by evolve")
        ax.plot(TIMES, currents(method, TIMES), "o", color=colour, label=f"{name}, by this script")
        ax.axhline(steady[method], color=colour, linestyle=":", label=f"{name}, steady state")
    ax.set(xlabel="time $t$", ylabel=r"current $I_\mathrm{L}$")
    ax.legend(frameon=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("figures/paper-equations.png"))
    path = parser.parse_args().out
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    draw(figure)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=200)
    print("wrote", path)
