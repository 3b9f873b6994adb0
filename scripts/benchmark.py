"""Time the solver beside QuTiP's HEOMSolver, and print the tables in Markdown. Linux or macOS.

Every job runs in a fresh process, and its clock starts after the imports. Short jobs are repeated,
each time in a new process, and the median counts. All of it takes about half an hour.
"""

import argparse
import json
import math
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
import warnings
from functools import cache
from importlib.metadata import version
from statistics import median
from typing import Any, NamedTuple

ALLOWED_ERROR = 1e-3  # of QuTiP's result, for its time to count
# A job is repeated until it has run so often, or for so long. More would give a steadier median.
MOST_REPEATS = 5
ENOUGH_SECONDS = 1.5


class Measured(NamedTuple):
    """The cost of one job, its error, and any remark that goes into a further column."""

    seconds: float
    mebibytes: float  # the peak, above what the imports took
    error: float
    remark: str

    def cells(self) -> list[str]:
        error = f"{self.error:.0e}" if self.error else ""
        if math.isnan(self.error):
            error = "unknown"
        return [f"{self.seconds:.3g}", f"{self.mebibytes:.0f}", error]


def measure_here(name: str, arguments: dict[str, Any], with_error: bool) -> Measured:
    """Run the job of this `name` from `benchmarks/jobs.py` once, in this process."""
    from benchmarks import jobs

    import dynamics as dyn

    def peak_mebibytes() -> float:
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    job = getattr(jobs, name)(**arguments)
    memory_before = peak_mebibytes()
    start = time.perf_counter()
    result = job.run()
    seconds = time.perf_counter() - start
    memory = peak_mebibytes() - memory_before
    return Measured(seconds, memory, job.error(result) if with_error else 0, job.remark(result))


def measure(name: str, patience: float | None = None, /, **arguments: Any) -> Measured:
    """Run a job in fresh processes, each for at most `patience` seconds, and take the median."""
    runs: list[Measured] = []
    while len(runs) < MOST_REPEATS and sum(run.seconds for run in runs) < ENOUGH_SECONDS:
        with_error = not runs  # Finding the error can take longer than the job.
        command = [sys.executable, __file__, "--job", json.dumps([name, arguments, with_error])]
        runs.append(Measured(*json.loads(subprocess.check_output(command, timeout=patience))))
    return runs[0]._replace(seconds=median(run.seconds for run in runs))


def table(title: str, *more: str) -> None:
    """Print the head of a table, with the usual columns and any `more`."""
    header = [title, "time (s)", "memory (MiB)", "error", *more]
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")


def row(label: str, measured: Measured, *more: str) -> None:
    print(f"| {' | '.join([label, *measured.cells(), *more])} |", flush=True)


@cache
def qutip(exponents: str) -> Measured:
    """Measure the quench by QuTiP, with the "pade" exponents or "ours". Other times refer to it."""
    measured = measure("qutip", exponents=exponents)
    if measured.error > ALLOWED_ERROR:
        sys.exit(f"QuTiP's error is {measured.error:.1e}; tighten benchmarks/qutip_route.py.")
    return measured


def quench() -> None:
    """Time the README's quench at tier 2 and below, beside QuTiP."""
    table("quench", "× QuTiP, Padé", "× QuTiP, our exponents")
    theirs = [qutip("pade"), qutip("ours")]
    row("QuTiP, depth 2, its Padé terms", theirs[0], "", "")
    row("QuTiP, depth 2, our exponents", theirs[1], "", "")
    for method, tolerance in (("heom2", 1e-3), ("heom2", 1e-4), ("scba", 1e-4), ("born", 1e-4)):
        ours = measure("quench", method=method, tolerance=tolerance)
        ratios = [f"{x.seconds / ours.seconds:.0f}" if method == "heom2" else "" for x in theirs]
        row(f"`{method}`, tolerance {tolerance:.0e}", ours, *ratios)


def converged() -> None:
    """Time `converged` on quenches with stored answers, and on the conductance of Kondo dots."""
    table("`converged`, tolerance 1e-2", "from the stored answer", "÷ QuTiP's quench")
    cold = {"leads.L.kT": 0.02, "leads.R.kT": 0.02}
    names = [f"converged/{x}" for x in ("built-in", "symmetric", "two-levels")]
    names += [*(f"cold/{x}" for x in ("kondo-step", "ringing", "small-bias")), "double-dot-pulse"]
    jobs = {"the quench": measure("true_quench")}
    jobs["the quench at kT = 0.02"] = measure("case", name=names[0], method="converged", keys=cold)
    jobs |= {f"`{name}`": measure("case", name=name, method="converged") for name in names}
    for label, ours in jobs.items():
        row(label, ours, ours.remark, f"{ours.seconds / qutip('pade').seconds:.3f}")
    table("`converged` dI/dV at ε = −U/2", "G(0) in 2e²/h")
    dots: dict[str, dict[str, Any]] = {
        "U = 4Δ, kT = 0": {"U": 4},
        "U = 8Δ, kT = 0": {"U": 8},
        "U = 6Δ, kT = 0.01Δ, 41 biases from −Δ to Δ": {"U": 6, "kT": 0.01, "biases": 41},
    }
    for label, arguments in dots.items():
        ours = measure("conductance", **arguments)
        row(label, ours, ours.remark)


def deep() -> None:
    """Time the fixed tiers 4 and 6, beside QuTiP at depth 4."""
    table("tolerance 1e-2", "÷ QuTiP's quench")
    # The first call after installing compiles the loops, which is no part of any job.
    measure("dissipative", method="heom3", rate=0.1)
    for label, ours in {
        "the quench, `heom4`": measure("case", name="converged/built-in", method="heom4"),
        "its steady state, `heom6`": measure(
            "case", name="converged/built-in", method="heom6", steady=True
        ),
    }.items():
        row(label, ours, f"{ours.seconds / qutip('pade').seconds:.2f}")
    label = "the quench, QuTiP at depth 4, our exponents"
    patience = 5 * qutip("pade").seconds
    try:
        theirs = measure("qutip", patience, exponents="ours", depth=4)
    except subprocess.TimeoutExpired:
        print(f"| {label} | stopped after {patience:.0f} | | | over 5 |", flush=True)
    else:
        row(label, theirs, f"{theirs.seconds / qutip('pade').seconds:.2f}")


def drives() -> None:
    """Time runs under smooth drives, and their periodic states."""
    table("`heom2`, tolerance 1e-3", "ratio")

    def pair(label: str, ours: Measured, name: str, other: Measured) -> None:
        row(label, ours, f"{ours.seconds / other.seconds:.2g} of {name} ({other.seconds:.3g} s)")

    for name in ("pump", "dot"):
        dot = measure("driven", name=name)
        pair(name, dot, "QuTiP", measure("driven", name=name, by="qutip"))
    pair("dot, five times as long", measure("driven", name="dot", lengths=5), "the dot", dot)
    pair("dot, as 10,000 samples", measure("driven", name="dot", samples=10_000), "the dot", dot)
    for gamma in (0.5, 0.005):
        state, run = (measure("periodic", gamma=gamma, periods=n) for n in (0, 10))
        pair(f"dot with Γ = {gamma}, periodic state", state, "ten periods", run)
    row("a ramp of 0.5 ms, by `markov`, `scba` and `heom2`, to 1e-4", measure("slow_ramp"), "")


def microwaves() -> None:
    """Time periodic states in laboratory units, the admittance and the noise."""
    table("periodic state")
    jobs = [("microwave", "born"), ("microwave", "scba"), ("spin resonance", "born")]
    for name, method in [*jobs, ("capacitor", "heom2")]:
        row(f"{name}, `{method}`", measure("microwaves", name=name, method=method))
    row("41 × 41 points of the first, to 1e-2", measure("interference_map"))
    table("201 frequencies", "÷ its steady state")
    for method in ("born", "scba", "heom2", "converged"):
        steady = measure("frequencies", question="steady_state", method=method)
        for question in ("admittance", "noise"):
            ours = measure("frequencies", question=question, method=method)
            row(f"{question}, `{method}`", ours, f"{ours.seconds / steady.seconds:.0f}")


def dissipation() -> None:
    """Time the quench with jump operators, against the same without them."""
    table("the quench with spin flips and dephasing", "÷ without them")
    for method in ("scba", "heom2", "heom4"):
        ours, plain = (measure("dissipative", method=method, rate=rate) for rate in (0.1, 0))
        row(f"`{method}`", ours, f"{ours.seconds / plain.seconds:.1f}")


def kondo() -> None:
    """Time SCBA on the dot of the paper's Fig. 2."""
    table("Kondo regime, `scba`", "÷ QuTiP's quench")
    for label, ours in {
        "quench over five decades of time": measure("kondo"),
        "201 points of I and dI/dV, all cores": measure("kondo_curve", workers=None),
        "the same on one core": measure("kondo_curve", workers=1),
    }.items():
        row(label, ours, f"{ours.seconds / qutip('pade').seconds:.2f}")


def scaling() -> None:
    """Show how the time grows with the duration, the output points and W/kT."""
    table("the quench with `scba`", "time ÷ first row")
    changes: dict[str, dict[str, Any]] = {"as above": {}}
    for factor in (10, 100):
        changes[f"{factor} × the duration"] = {"t_max": 10 * factor}
        changes[f"{factor} × the output points"] = {"points": 200 * factor + 1}
        changes[f"{factor} × W/kT"] = {"kT": 0.1 / factor}
    first = measure("quench", method="scba", tolerance=1e-4)
    for label, change in changes.items():
        ours = measure("quench", method="scba", tolerance=1e-4, **change) if change else first
        row(label, ours, f"{ours.seconds / first.seconds:.1f}")


def chains() -> None:
    """Time the largest devices: chains of interacting sites, and a molecule."""
    table("tolerance 1e-3")
    for sites in (3, 4):
        for method in ("scba", "heom2"):
            row(f"{sites} sites, quench, `{method}`", measure("chain", sites=sites, method=method))
    for sites in (4, 5):
        ours = measure("chain", sites=sites, method="born", steady=True)
        row(f"{sites} sites, steady state, `born`", ours)
    for method in ("markov", "born", "scba"):
        row(f"40 vibrational levels, steady state, `{method}`", measure("molecule", method=method))


def maps() -> None:
    """Time a stability diagram."""
    table("81 × 61 points of I and dI/dV")
    for method in ("born", "scba", "heom2"):
        row(f"`{method}`", measure("diamond", method=method))


def memory() -> None:
    """Hold the memory that the solver foretells against what one solve takes."""
    table("one grid or cut", "foretold (MiB)")
    for sites, method, accuracy, steady in (
        (1, "heom6", 1e-3, True),
        (1, "heom4", 1e-5, False),
        (3, "heom2", 1e-5, False),
    ):
        ours = measure("one_grid", sites=sites, method=method, accuracy=accuracy, steady=steady)
        question = "steady state" if steady else "quench"
        row(f"chain of {sites}, {question}, `{method}`", ours, ours.remark)
    for name, number, steady in (
        ("cold/ringing", 7, True),
        ("cold/ringing", 6, False),
        ("double-dot-pulse", 6, False),
    ):
        ours = measure("one_cut", name=name, number=number, steady=steady)
        row(f"`{name}`, {'steady state' if steady else 'run'}, cut {number + 1}", ours, ours.remark)


def command() -> None:
    """Time how soon the command shows its help, or refuses a misspelt key."""
    print("\n| command, imports included | time (s) |\n|---|---|")
    scba = shutil.which("scba", path=os.pathsep.join([f"{sys.prefix}/bin", *os.get_exec_path()]))
    for arguments, status in (("--help", 0), ("run --out x --set bais=1", 2)):
        start = time.perf_counter()
        done = subprocess.run([str(scba), *arguments.split()], capture_output=True)
        if done.returncode != status:
            sys.exit(done.stderr.decode())
        print(f"| `scba {arguments}` | {time.perf_counter() - start:.2f} |")


def main() -> None:
    """Print the tables that the command line asks for, or with `--job`, measure one job."""
    parts = (
        quench,
        converged,
        deep,
        kondo,
        scaling,
        drives,
        microwaves,
        dissipation,
        chains,
        maps,
        memory,
        command,
    )
    sections = {section.__name__: section for section in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measure_here(*json.loads(options.job))))
        return
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "qutip"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in options.only:
        sections[name]()


if __name__ == "__main__":
    main()
