"""Draw and print our methods' results beside the numerically exact ones of other groups.

Each device is an Anderson dot. The numbers are from the repositories TRIQS/benchmarks
(`SIAM_Wide_Band`, Monte Carlo; the occupations follow from its Green's function), guochu/GTEMPO (a
tensor network) and caolong-cn/NQS-DQME (tier 3; its μ are inferred from its inputs).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from drawing import COLOURS, NAMES, main
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson

METHODS = ["scba", "heom2", "converged"]
GTEMPO_TIMES = [4.2, 6.3, 8.4]
# For each U, this has the mean current of one spin at those times.
GTEMPO = {4: [0.06290, 0.06637, 0.06726], 8: [0.03292, 0.03554, 0.03595]}
GTEMPO_TOLERANCE = 2e-2
NQS_DQME = {0.3: 571.05, 0.1: 635.71, 0.03: 1092.14}  # the current in pA, for each kT in meV


class Row(NamedTuple):
    """One published number, and what each of our methods gives for it."""

    label: str
    theirs: float
    ours: dict[str, float]


def monte_carlo() -> list[Row]:
    """Return the occupations of a dot in equilibrium in a magnetic field."""
    device = anderson(energy=-2, U=5, gamma=1.0, kT=0.2, zeeman=-0.2)
    states = {method: dyn.steady_state(device, method) for method in METHODS}
    rows = []
    for orbital, label, theirs in (("dot_up", "n↑", 0.631), ("dot_down", "n↓", 0.308)):
        ours = {method: state.occupation[orbital] for method, state in states.items()}
        rows.append(Row(f"TRIQS, {label}", theirs, ours))
    return rows


def tensor_network(U: int) -> list[Row]:
    """Return the current of a symmetric dot at some times after it is coupled to its leads.

    GTEMPO's semicircular band at kT = 0 is replaced by a Lorentzian of that width at kT = 0.03.
    """
    device = anderson(-U / 2, U, 1.0, 0.03, bandwidth=20, bias=0.53571)
    rows = [
        Row(f"GTEMPO, U = {U}, t = {t}", theirs, {})
        for t, theirs in zip(GTEMPO_TIMES, GTEMPO[U], strict=True)
    ]
    for method in METHODS:
        run = dyn.evolve(device, GTEMPO_TIMES, method, "empty", tolerance=GTEMPO_TOLERANCE)
        currents = (run.current["L"] - run.current["R"]) / 4  # the mean over leads and spins
        for row, current in zip(rows, currents, strict=True):
            row.ours[method] = current
    return rows


def tier_three(temperatures: Sequence[float]) -> list[Row]:
    """Return the steady current at these temperatures, which NQS-DQME has computed at tier 3."""

    def picoamperes(kT: float, method: str) -> float:
        leads = {
            name: {"gamma": {"dot": 0.1}, "kT": kT, "bandwidth": 5, "mu": mu}
            for name, mu in (("L", 0), ("R", 0.05))
        }
        device = dyn.site_device({"dot": {"energy": -0.5, "U": 1}}, leads, spin=True, units="meV")
        return 1000 * abs(dyn.steady_state(device, method).current["L"])

    return [
        Row(
            f"NQS-DQME (tier 3), kT = {kT} meV",
            NQS_DQME[kT],
            {method: picoamperes(kT, method) for method in [*METHODS, "heom3"]},
        )
        for kT in temperatures
    ]


def all_rows() -> list[Row]:
    return (
        monte_carlo()
        + [row for U in GTEMPO for row in tensor_network(U)]
        + tier_three(list(NQS_DQME))
    )


def draw(figure: Figure) -> None:
    """Print the table of all rows, and draw each method's deviation from the published numbers."""
    rows = all_rows()
    shown = [*METHODS, "heom3"]
    print("| quantity | theirs |", " | ".join(f"`{method}`" for method in shown), "|")
    for row in rows:
        cells = [f"{row.ours[method]:.4g}" if method in row.ours else "" for method in shown]
        print(f"| {row.label} | {row.theirs:.4g} | {' | '.join(cells)} |")
    ax: Any = figure.subplots()
    ax.axvline(0, color="0.7", lw=0.8)
    for method, marker in zip(shown, "s^oD", strict=True):
        errors = [100 * (row.ours.get(method, np.nan) / row.theirs - 1) for row in rows]
        size = {"mfc": "none", "ms": 8} if method.startswith("heom") else {"ms": 5}
        look = {"color": COLOURS[method], "label": NAMES[method]} | size
        ax.plot(errors, np.arange(len(rows)), marker, **look)
    ax.set_yticks(range(len(rows)), [row.label for row in rows])
    ax.set(xlabel="deviation from the other group's result (%)", xmargin=0.05)
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=len(shown))


if __name__ == "__main__":
    main(draw, "other-groups", (6, 3.6))
