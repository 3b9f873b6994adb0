"""Currents and occupations as functions of time."""

from collections.abc import Sequence
from typing import Any

from dynamics.device.device import Device
from dynamics.methods import DEFAULT_METHODS, check_methods
from dynamics.progress import Progress
from dynamics.propagation.protocol import Protocol
from dynamics.results.comparison import Comparison
from dynamics.results.gathering import solve_each
from dynamics.results.observables import announce
from dynamics.results.traces import Traces
from dynamics.solvers.transient import Transient


def evolve(
    device: Device,
    times: Any,
    method: str = "scba",
    initial: Any = "steady",
    e_ops: Any = None,
    *,
    tolerance: float | None = None,
    grid: str = "poles",
    integrator: str = "auto",
    progress: bool = False,
) -> Traces:
    """Solve dy/dt = A(t) y for y = (ρ, φ_j, φ_jk), from t = 0.

    Args:
        device: the system, its leads and their waveforms.
        times: the output times, increasing.
        method: "markov", "born", "scba", "heom2", "heom3", … or "exact".
        initial: "steady" (of the device as it was before t = 0, correlations included), "empty",
            a list of filled orbitals, a QuTiP state, or an earlier result to continue.
        e_ops: QuTiP operators, as a list or dictionary; their averages go in `expect`.
        tolerance: the numerical error allowed in each current, relative to the largest, and in
            each occupation. By default 1e-4, or 1e-2 on the real grid.
        grid: "poles", or "real", which is slower but also gives i_α(ω, t).
        integrator: "auto", or "solve_ivp" to step even through constant parameters.
        progress: show a bar on standard error once the run takes more than two seconds.

    Raises:
        InputError: before anything is computed.
        ConvergenceError: if the tolerance cannot be met.
    """
    protocol = Protocol(
        device, times, method, initial, e_ops, tolerance=tolerance, grid=grid, integrator=integrator
    )
    with Progress(progress) as bar:
        return announce(Transient(protocol, bar).solve())


def compare(
    device: Device,
    times: Any,
    methods: Sequence[str] = DEFAULT_METHODS,
    initial: Any = "steady",
    e_ops: Any = None,
    *,
    tolerance: float | None = None,
    grid: str = "poles",
    integrator: str = "auto",
    progress: bool = False,
) -> Comparison[Traces]:
    """`evolve` with each of `methods`; the result gives each one's deviation from the best.

    If a method fails the others still run, and the `ConvergenceError` holds them in `partial`.
    """
    numerics: dict[str, Any] = {"tolerance": tolerance, "grid": grid, "integrator": integrator}
    protocols = [
        Protocol(device, times, m, initial, e_ops, **numerics) for m in check_methods(methods)
    ]
    with Progress(progress) as bar:
        jobs = {protocol.method: Transient(protocol, bar) for protocol in protocols}
        protocols.clear()
        return announce(solve_each(jobs))
