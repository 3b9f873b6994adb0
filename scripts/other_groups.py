"""Our methods beside the numerically exact results of other groups. Also prints the table.

Each is an Anderson dot. The numbers are from the repositories TRIQS/benchmarks (`SIAM_Wide_Band`,
Monte Carlo; the occupations follow from its Green's function), guochu/GTEMPO (a tensor network) and
caolong-cn/NQS-DQME (tier 3; its μ are inferred from its inputs).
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
GTEMPO = {4: [0.06290, 0.06637, 0.06726], 8: [0.03292, 0.03554, 0.03595]}
GTEMPO_TOLERANCE = 2e-2
NQS_DQME = {0.3: 571.05, 0.1: 635.71, 0.03: 1092.14}  # pA, by kT in meV


class Row(NamedTuple):
    label: str
    theirs: float
    ours: dict[str, float]


def monte_carlo() -> list[Row]:
    device = anderson(-2, 5, 1.0, 0.2, zeeman=-0.2)
    states = {method: dyn.steady_state(device, method) for method in METHODS}
    return [
        Row(f"TRIQS, n{arrow}", theirs, {m: x.occupation[f"dot_{spin}"] for m, x in states.items()})
        for spin, arrow, theirs in (("up", "↑", 0.631), ("down", "↓", 0.308))
    ]


def tensor_network(U: int) -> list[Row]:
    """Its semicircular band at kT = 0 is replaced by a Lorentzian of that width at kT = 0.03."""
    device = anderson(-U / 2, U, 1.0, 0.03, bandwidth=20, bias=0.53571)
    runs = {
        m: dyn.evolve(device, GTEMPO_TIMES, m, "empty", tolerance=GTEMPO_TOLERANCE) for m in METHODS
    }
    currents = {method: (x.current["L"] - x.current["R"]) / 4 for method, x in runs.items()}
    return [
        Row(f"GTEMPO, U = {U}, t = {t}", theirs, {method: x[n] for method, x in currents.items()})
        for n, (t, theirs) in enumerate(zip(GTEMPO_TIMES, GTEMPO[U], strict=True))
    ]


def tier_three(temperatures: Sequence[float]) -> list[Row]:
    def picoamperes(kT: float, method: str) -> float:
        leads = {
            x: {"gamma": {"dot": 0.1}, "kT": kT, "bandwidth": 5, "mu": mu}
            for x, mu in (("L", 0), ("R", 0.05))
        }
        device = dyn.site_device({"dot": {"energy": -0.5, "U": 1}}, leads, spin=True, units="meV")
        return 1000 * abs(dyn.steady_state(device, method).current["L"])

    return [
        Row(
            f"NQS-DQME (tier 3), kT = {kT} meV",
            NQS_DQME[kT],
            {m: picoamperes(kT, m) for m in [*METHODS, "heom3"]},
        )
        for kT in temperatures
    ]


def rows() -> list[Row]:
    return (
        monte_carlo()
        + [row for U in GTEMPO for row in tensor_network(U)]
        + tier_three(list(NQS_DQME))
    )


def draw(figure: Figure) -> None:
    found, shown = rows(), [*METHODS, "heom3"]
    print("| quantity | theirs |", " | ".join(f"`{method}`" for method in shown), "|")
    for row in found:
        cells = [f"{row.ours[method]:.4g}" if method in row.ours else "" for method in shown]
        print(f"| {row.label} | {row.theirs:.4g} | {' | '.join(cells)} |")
    ax: Any = figure.subplots()
    ax.axvline(0, color="0.7", lw=0.8)
    for method, marker in zip(shown, "s^oD", strict=True):
        errors = [100 * (row.ours.get(method, np.nan) / row.theirs - 1) for row in found]
        size = {"mfc": "none", "ms": 8} if method.startswith("heom") else {"ms": 5}
        look = {"color": COLOURS[method], "label": NAMES[method]} | size
        ax.plot(errors, np.arange(len(found)), marker, **look)
    ax.set_yticks(range(len(found)), [row.label for row in found])
    ax.set(xlabel="deviation from the other group's result (%)", xmargin=0.05)
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=len(shown))


if __name__ == "__main__":
    main(draw, "other-groups", (6, 3.6))
