"""Print how far into the Kondo regime `converged` gets within 1 GiB of memory.

The table has the linear conductance G of a symmetric Anderson dot, in units of 2e²/h.
"""

import math
import os
import warnings

import dynamics as dyn
from models import anderson

# Each point has U and kT in units of the level's half width Δ, and then the true G. That is known
# from Friedel's rule at kT = 0, and otherwise from the numerical renormalization group.
POINTS = [(10, 0, 1), (20, 0.1009, 0.080), (20, 0.03364, 0.119), (20, 0.01121, 0.187)]
POINTS += [(20, 0.003738, 0.310), (20, 0.001246, 0.515)]


def main() -> None:
    os.environ.setdefault("SCBA_MEMORY_GIB", "1")
    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    print("| U/Δ | kT/Δ | true | `converged` | its error |\n|---|---|---|---|---|")
    for U, kT, true in POINTS:
        result = dyn.sweep(anderson(-U / 2, U, gamma=1.0, kT=kT), {"bias": [0]}, "converged")
        G = math.pi * result.dIdV["L"][0]
        error = result.errors[0]
        stated = "unknown" if math.isnan(error) else f"{error:.1%}"
        missed = ", a miss" if result.failures else ""
        print(f"| {U} | {kT:g} | {true:.3f} | {G:.3f} | {stated}{missed} |", flush=True)


if __name__ == "__main__":
    main()
