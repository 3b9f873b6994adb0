"""Time the solver beside QuTiP's HEOMSolver, and print the tables in Markdown. Linux or macOS.

Every job runs in a fresh process, and its clock starts after the imports. Short jobs are repeated,
each time in a new process, and the median counts.
"""

import argparse
import json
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

ALLOWED_ERROR = 1e-3


class Measured(NamedTuple):
    seconds: float
    mebibytes: float  # the peak, above what the imports took
    error: float
    refusal: str = ""

    def cells(self) -> list[str]:
        if self.refusal:
            return [f"refused: {self.refusal}", "", ""]
        return [f"{self.seconds:.3g}", f"{self.mebibytes:.0f}", f"{self.error:.1e}"]


def measure_here(name: str, arguments: dict[str, Any], with_error: bool) -> Measured:
    from benchmarks import jobs

    import dynamics as dyn

    def peak() -> float:
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    job, before, start = getattr(jobs, name)(**arguments), peak(), time.perf_counter()
    try:
        found = job.run()
    except dyn.InputError as error:
        return Measured(0, 0, 0, str(error).partition(", and ")[0])
    return Measured(time.perf_counter() - start, peak() - before, with_error and job.error(found))


@cache
def measure(name: str, repeats: int = 5, **arguments: Any) -> Measured:
    runs = []
    for repeat in range(repeats):
        command = [sys.executable, __file__, "--job", json.dumps([name, arguments, repeat == 0])]
        runs.append(Measured(*json.loads(subprocess.check_output(command))))
    return runs[0]._replace(seconds=median(run.seconds for run in runs))


def table(title: str, *more: str) -> None:
    header = [title, "time (s)", "memory (MiB)", "error", *more]
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")


def row(label: str, measured: Measured, *more: str) -> None:
    print(f"| {' | '.join([label, *measured.cells(), *more])} |", flush=True)


def qutip(exponents: str) -> Measured:
    measured = measure("qutip", 3, exponents=exponents)
    if measured.error > ALLOWED_ERROR:
        sys.exit(f"QuTiP's error is {measured.error:.1e}; tighten benchmarks/qutip_route.py.")
    return measured


def quench() -> None:
    table("quench", "× QuTiP, Padé", "× QuTiP, our exponents")
    theirs = qutip("pade"), qutip("ours")
    row("QuTiP, depth 2, its Padé terms", theirs[0], "", "")
    row("QuTiP, depth 2, our exponents", theirs[1], "", "")
    for method, tolerance in (("heom2", 1e-3), ("heom2", 1e-4), ("scba", 1e-4), ("born", 1e-4)):
        ours = measure("quench", method=method, tolerance=tolerance)
        ratios = [f"{x.seconds / ours.seconds:.0f}" if method == "heom2" else "" for x in theirs]
        row(f"`{method}`, tolerance {tolerance:.0e}", ours, *ratios)


def kondo() -> None:
    table("Kondo regime, `scba`", "÷ QuTiP's quench")
    for label, ours in {
        "quench over five decades of time": measure("kondo"),
        "201 points of I and dI/dV, all cores": measure("kondo_curve", 3, workers=None),
        "the same on one core": measure("kondo_curve", 3, workers=1),
    }.items():
        row(label, ours, f"{ours.seconds / qutip('pade').seconds:.2f}")


def scaling() -> None:
    table("the quench with `scba`", "time ÷ first row")
    changes: dict[str, dict[str, Any]] = {"as above": {}}
    for factor in (10, 100):
        changes[f"{factor} × the duration"] = {"t_max": 10 * factor}
        changes[f"{factor} × the output points"] = {"points": 200 * factor + 1}
        changes[f"{factor} × W/kT"] = {"kT": 0.1 / factor}
    first = measure("quench", method="scba", tolerance=1e-4)
    for label, change in changes.items():
        ours = measure("quench", method="scba", tolerance=1e-4, **change)
        row(label, ours, f"{ours.seconds / first.seconds:.1f}")


def chains() -> None:
    table("sites in series, tolerance 1e-3")
    for sites in (3, 4):
        for method in ("scba", "heom2"):
            row(f"{sites} sites, `{method}`", measure("chain", 1, sites=sites, method=method))


def command() -> None:
    print("\n| command, imports included | time (s) |\n|---|---|")
    scba = shutil.which("scba", path=os.pathsep.join([f"{sys.prefix}/bin", *os.get_exec_path()]))
    for arguments, status in (("--help", 0), ("run --out x --set bais=1", 2)):
        start = time.perf_counter()
        done = subprocess.run([str(scba), *arguments.split()], capture_output=True)
        if done.returncode != status:
            sys.exit(done.stderr.decode())
        print(f"| `scba {arguments}` | {time.perf_counter() - start:.2f} |")


def main() -> None:
    sections = {section.__name__: section for section in (quench, kondo, scaling, chains, command)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measure_here(*json.loads(options.job))))
        return
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "qutip"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in options.only:
        sections[name]()


if __name__ == "__main__":
    main()
