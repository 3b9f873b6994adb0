"""What the bias moves, what a map must warn of, and sweeps in hard surroundings."""

import multiprocessing
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import dynamics as dyn
from dynamics.sweeps import batched
from models import anderson, double_dot, resonant_level


def banded(band, bias):
    leads = {name: {"gamma": {"dot": 0.3}, "kT": 0.3, "band": band} for name in "LR"}
    return dyn.site_device({"dot": {"energy": 1.0, "U": 3}}, leads, spin=True, bias=bias)


MOVED = {
    "kT": lambda bias: anderson(2.0, 3, 0.3, 0.2 + 0.3 * bias, 10, bias),
    "bandwidth": lambda bias: anderson(1.0, 3, 0.3, 0.3, 1 + 2 * bias, bias),
    "function": lambda bias: banded(lambda w: 1 / (1 + (w / (1 + 2 * bias)) ** 4), bias),
    "same function": lambda bias: banded(lambda w: 1 / (1 + (w / 3) ** 4), bias),
}


@pytest.mark.slow
@pytest.mark.parametrize("moved", MOVED)
@pytest.mark.parametrize(
    ("method", "close"), [("born", 1e-3), ("heom2", 1e-3), ("converged", 2e-2)]
)
def test_didv_follows_all_that_the_bias_moves(moved, method, close):
    def current(bias):
        return dyn.steady_state(MOVED[moved](bias), method, tolerance=close / 30).current["L"]

    slope = dyn.sweep(MOVED[moved], {"bias": [1.0]}, method).dIdV["L"][0]
    assert slope == pytest.approx((current(1.02) - current(0.98)) / 0.04, rel=close)


def test_didv_follows_the_keys_that_are_joined_to_the_bias():
    over = {("sites.dot.energy", "bias"): [0.99, 1.0, 1.01]}
    curve = dyn.sweep(anderson(0, 3, 0.3, 0.3), over, "born", workers=1, tolerance=1e-6)
    assert curve.dIdV["L"][1] == pytest.approx(np.diff(curve.current["L"][::2])[0] / 0.02, rel=1e-3)


@pytest.mark.slow
def test_a_map_warns_of_growing_modes_as_its_points_would():
    pair = double_dot((-2.42, 0.705), 0.573, 0, (1.473, 0.188), 0.018, interdot_U=2.16, spin=False)
    with warnings.catch_warnings(action="ignore"):
        curve = dyn.sweep(pair, {"bias": np.linspace(0, 0.01, 100)}, workers=1, tolerance=1e-2)
    assert any("At 100 of 100 points" in x and "growing mode" in x for x in curve.warnings)


def test_a_singular_batch_does_not_end_a_map(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    given = resonant_level(0, 1, 1), {"bias": np.linspace(1, 2, 100)}, "born"
    expected = dyn.sweep(*given, workers=1)
    monkeypatch.setattr(batched, "refine_batch", singular)
    found = dyn.sweep(*given, workers=1)
    assert found.current["L"] == pytest.approx(expected.current["L"], rel=1e-4)


def currents(workers):
    return dyn.sweep(resonant_level(0, 1, 1), {"bias": [1, 2]}, "born", workers=workers).current[
        "L"
    ]


@pytest.mark.slow
def test_a_sweep_inside_a_pool_runs_serially():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(currents, (2,)) == pytest.approx(currents(1))


def test_the_workers_of_a_cluster_share_their_machines_memory(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("SCBA_MEMORY_GIB", "8")

    def telling(bias):
        from dynamics.limits import memory_limit

        return resonant_level(0, 1, 1, bias=memory_limit() / 2**30)

    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        found = dyn.sweep(telling, {"bias": [0]}, "born", client=client).current["L"][0]
    expected = dyn.steady_state(resonant_level(0, 1, 1, bias=2.0), "born").current["L"]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["*.nbi", "*.nbc", "full"])
def test_trouble_with_the_compilers_cache_costs_only_a_compilation(damage, tmp_path):
    script = tmp_path / "loop.py"
    full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    full += "resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
    script.write_text(
        full * (damage == "full") + "from dynamics.hierarchy.any_tier.kernels import compiled\n"
        "@compiled\ndef twice(x):\n    return 2 * x\n"
        "print(twice(21), len(twice.stats.cache_hits))"
    )

    def output():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run([sys.executable, script], capture_output=True, env=env).stdout.split()

    assert output() == [b"42", b"0"]
    if damage != "full":
        for path in tmp_path.rglob(damage):
            path.write_bytes(path.read_bytes()[:30])
        assert [output(), output()] == [[b"42", b"0"], [b"42", b"1"]]


def test_a_periodic_sweep_may_start_at_zero_amplitude():
    bias = {"shape": "sine", "offset": 1, "amplitude": 1, "omega": 2}
    device = resonant_level(0.3, 0.5, 0.3, bias=bias)
    means = dyn.sweep(device, {"bias.amplitude": [0, 1]}, "exact", periodic=True).current["L"]
    still = dyn.steady_state(resonant_level(0.3, 0.5, 0.3, bias=1), "exact").current["L"]
    assert means[0] == pytest.approx(still, rel=1e-4) != means[1]


def test_far_tones_are_refused_for_their_ratio():
    device = resonant_level(dyn.Sine(0, 1, 1e-3), 1, 1, bias=dyn.Sine(0, 1, 1e3))
    with pytest.raises(dyn.InputError, match="for that ratio"):
        dyn.periodic_state(device, "born")


def test_a_driven_run_points_to_the_periodic_state():
    run = dyn.evolve(resonant_level(dyn.Sine(0, 1, 2), 1, 1), [0, 1], "born")
    assert run.steady is None and "scba periodic" in run.summary()
