"""The iterative solvers of large devices, held against the direct ones of small devices."""

import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.hierarchy import backends
from dynamics.sweeps.point import Point
from models import anderson, double_dot, resonant_level
from tests.support import distance, stacked

TIMES = np.linspace(0, 2, 5)


def chain(sites, U, kT=0.2, bandwidth=10):
    names, contact = "abcdef"[:sites], {"kT": kT, "bandwidth": bandwidth}
    return dyn.site_device(
        {name: {"energy": -1 + 0.1 * n, "U": U} for n, name in enumerate(names)},
        {"L": {"gamma": {"a": 0.5}} | contact, "R": {"gamma": {names[-1]: 0.5}} | contact},
        [{"between": list(names[n : n + 2]), "hopping": 0.7} for n in range(sites - 1)],
        spin=True,
        bias=dyn.Step(0, 3),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2"])
def test_both_ways_give_the_same(method, monkeypatch):
    def answers():
        drive = dyn.Pulse(0, 3, 1.2) + dyn.Ramp(0, 1, 0.3, 1.5)
        device = double_dot((-1, -0.5), 0.8, 4, 0.5, 1.0, bias=drive, interdot_U=1)
        traces = dyn.evolve(device, TIMES, method, observe=["charge", "spin"], tolerance=1e-3)
        found = [*stacked(traces.current).ravel(), *traces.charge["L"], traces.steady.current["L"]]
        found += dyn.cumulants(device, method, 2, tolerance=1e-3)["L"]
        found += [*dyn.sweep(device, {"bias": [2]}, method, tolerance=1e-3).dIdV["L"]]
        if method in ("scba", "heom2"):
            found += [
                *dyn.spectral_function(device, np.linspace(-3, 3, 15), method, tolerance=1e-2).A[
                    "a_up"
                ]
            ]
        return found

    direct = answers()
    monkeypatch.setattr(backends, "DIRECT_ELEMENTS", {})
    assert answers() == pytest.approx(direct, abs=2e-4, rel=2e-3)


@pytest.mark.slow
def test_four_sites_with_spin_all_but_free():
    true = dyn.steady_state(chain(4, 0, 1.0, 3), "exact")
    assert distance(dyn.steady_state(chain(4, 1e-5, 1.0, 3), "heom2", tolerance=1e-3), true) < 1e-3


@pytest.mark.slow
def test_a_large_run_continues(tmp_path):
    device = chain(3, 4, 2.0, 2)
    whole = dyn.evolve(device, TIMES, "heom2", tolerance=1e-2)
    dyn.evolve(device, TIMES[:2], "heom2", tolerance=1e-2).save(tmp_path / "result.nc")
    rest = dyn.evolve(device, TIMES[2:], "heom2", dyn.load(tmp_path), tolerance=1e-2)
    assert distance(whole, rest, slice(2, None)) < 2e-3


@pytest.mark.parametrize("method", ["born", "heom2"])
@pytest.mark.parametrize("gamma", [1e-1, 1e-3, 1e-5])
def test_slow_spin_relaxation_is_solved_or_refused(method, gamma, monkeypatch):
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_up, n_down, flip = up.dag() * up, down.dag() * down, up.dag() * down + down.dag() * up
    H = -5 * (n_up + n_down) + 10 * n_up * n_down + 0.05 * (n_up - n_down) + 0.02 * flip
    leads = [
        dyn.Lead(x, [up, down], gamma, 0.3, mu, bandwidth=30) for x, mu in (("L", 0.1), ("R", -0.1))
    ]
    direct = dyn.steady_state(dyn.Device(H, leads), method, tolerance=1e-3)
    monkeypatch.setattr(backends, "DIRECT_ELEMENTS", {})
    try:
        iterative = dyn.steady_state(dyn.Device(H, leads), method, tolerance=1e-3)
    except dyn.ConvergenceError:
        assert gamma < 1e-4
    else:
        assert stacked(iterative.occupation) == pytest.approx(stacked(direct.occupation), abs=1e-3)


def test_what_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("SCBA_MEMORY_GIB", "8")
    with pytest.raises(dyn.InputError, match=r"needs about [\d.,]+ GiB"):
        dyn.evolve(chain(5, 4), TIMES, "scba")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "key", "method"),
    [
        *(
            (anderson(-2, 6, (0.5, 0.3), 0.4, zeeman=0.3), "sites.dot.energy", x)
            for x in ("born", "scba", "heom2")
        ),
        (double_dot(0, 0.5, 0, 0.4, 0.5, 4, interdot_U=2, spin=False), "sites.a.energy", "heom2"),
        (resonant_level(0, 0.1, "1 K", 2, units="meV"), "sites.dot.energy", "markov"),
    ],
)
def test_the_points_of_a_map_equal_single_ones(device, key, method, monkeypatch):
    over = {key: np.linspace(-3, 1, 4), "bias": np.linspace(-4, 4, 25)}
    single = dyn.sweep(device, {name: x[::3] for name, x in over.items()}, method, workers=1)
    alone, solve = [], Point.solve
    monkeypatch.setattr(Point, "solve", lambda *given: alone.append(0) or solve(*given))
    together = dyn.sweep(device, over, method, workers=1)
    assert len(alone) < 5
    for field in ("current", "occupation", "dIdV"):
        expected = stacked(getattr(single, field))
        assert (
            np.abs(stacked(getattr(together, field))[:, ::3, ::3] - expected).max()
            < 1e-4 * np.abs(expected).max()
        )
    assert (together.errors <= 1e-4).all()
    assert np.unique(together.errors).size > 3


@pytest.mark.parametrize(("method", "zeeman"), [("born", 0), ("markov", 0.1), ("scba", 0)])
@pytest.mark.parametrize("count", [5, 61])
def test_no_point_fails_deep_in_blockade(method, zeeman, count):
    device = anderson(-3, 2, "20 µeV", "100 mK", zeeman=zeeman, units="meV")
    over = {"bias": np.linspace(-1.4, 1.4, count), "sites.dot.energy": [-3, 1]}
    assert dyn.sweep(device, over, method, workers=1).failures == {}


@pytest.mark.parametrize("method", ["born", "markov"])
def test_tiny_rates_give_a_large_device_its_thermal_spin(method, monkeypatch):
    """They are e^−20 of Γ, so the error of any grid would make both spins equally likely."""
    monkeypatch.setattr(backends, "DIRECT_ELEMENTS", {})
    state = dyn.steady_state(anderson(-2, 4, 0.01, 0.1, 20, zeeman=0.04), method)
    assert state.occupation["dot_up"] == pytest.approx(1 / (1 + np.exp(0.8)), abs=1e-4)
