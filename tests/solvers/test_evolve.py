import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.solvers.evolve import EvolveJob
from models import anderson, double_dot, resonant_level
from tests.support import distance, stacked

TIMES = np.linspace(0, 4, 9)


def dot(bias=None, **changes):
    parameters = {"energy": -1, "U": 3, "gamma": (0.6, 0.4), "kT": 0.5, "bandwidth": 3}
    return anderson(**parameters | changes, bias=dyn.Step(0, 3) if bias is None else bias)


@pytest.mark.parametrize(
    "late",
    [
        dyn.Pulse(0, 30, 0.01, start=5000.3),
        dyn.Function(lambda t: 30.0 * (5000.3 <= t < 5000.31), edges=[5000.3, 5000.31]),
    ],
)
@pytest.mark.parametrize("integrator", ["auto", "solve_ivp"])
def test_a_short_pulse_after_a_long_wait_is_not_stepped_over(late, integrator):
    early = dyn.evolve(dot(dyn.Pulse(0, 30, 0.01)), [0.1, 1.0])
    traces = dyn.evolve(dot(late), [5000.4, 5001.3], integrator=integrator)
    assert distance(traces, early) < 2e-4


def test_the_jumps_of_a_plain_function_are_found():
    function = dyn.evolve(dot(lambda t: 3.0 if 1.03 <= t < 1.07 else 0.0), TIMES)
    assert distance(function, dyn.evolve(dot(dyn.Pulse(0, 3, 0.04, start=1.03)), TIMES)) < 2e-4
    assert "scanned" in function.notes[0]


@pytest.mark.parametrize(
    "same", [dyn.Table([0.5, 1, 2.5], [0, 0.75, 3]), lambda t: 1.5 * min(max(t - 0.5, 0), 2)]
)
def test_a_table_or_function_equals_the_ramp_that_it_traces(same):
    ramp = dyn.evolve(dot(dyn.Ramp(0, 3, 2, start=0.5)), TIMES)
    assert distance(dyn.evolve(dot(same), TIMES), ramp) < 2e-4


@pytest.mark.slow
def test_a_stiff_smooth_drive_equals_its_staircase_limit():
    def run(bias):
        return dyn.evolve(resonant_level(0.5, 0.5, 0.01, 300, bias), [0.5, 1.0, 2.0], "exact")

    steps = sum(dyn.Step(0, 2 / 400, start=(k + 0.5) / 400) for k in range(400))
    smooth = dyn.evolve(
        resonant_level(0.5, 0.5, 0.01, 300, dyn.Ramp(0, 2, 1)), [0.5, 1, 2], "heom2"
    )
    assert distance(smooth, run(steps)) < 1e-3


@pytest.mark.parametrize("method", ["born", "scba"])
def test_coupling_switched_on_later_equals_a_product_start(method):
    gamma = (dyn.Step(0, 0.6, start=1), dyn.Step(0, 0.4, start=1))
    later = dyn.evolve(dot(2.0, gamma=gamma), TIMES[1:] + 1, method, ["dot_up"])
    assert distance(later, dyn.evolve(dot(2.0), TIMES[1:], method, ["dot_up"])) < 2e-4


def test_a_modulated_coupling_against_the_rate_equation():
    """Far above the level and in the wide band, n' = Γ(t)(1 − n)."""
    lead = {"gamma": {"dot": dyn.Sine(1.0, 0.8, 2.0)}, "kT": 1.0, "mu": 2000.0}
    device = dyn.site_device({"dot": {"energy": 0}}, {"L": lead})
    traces = dyn.evolve(device, TIMES, "markov", "empty")
    expected = 1 - np.exp(-TIMES - 0.4 * (1 - np.cos(2 * TIMES)))
    assert traces.occupation["dot"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["list", "qobjevo", "function"])
def test_time_dependent_qutip_hamiltonians(form):
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    fixed, hop = 2 * a.dag() * a * b.dag() * b + 0.3 * a.dag() * a, a.dag() * b + b.dag() * a

    def hopping(t):
        return 0.5 + 0.3 * np.sin(2 * max(t, 0))

    H = {
        "list": [fixed, [hop, hopping]],
        "qobjevo": qutip.QobjEvo([fixed, [hop, hopping]]),
        "function": qutip.QobjEvo(lambda t: fixed + hopping(t) * hop),
    }[form]
    leads = [
        dyn.Lead("L", a, 0.5, 0.5, 1, bandwidth=3),
        dyn.Lead("R", b, 0.5, 0.5, -1, bandwidth=3),
    ]
    sites = double_dot((0.3, 0), dyn.Sine(0.5, 0.3, 2), 0, 0.5, 0.5, 3, 2, 2, spin=False)
    ours, theirs = (dyn.evolve(x, TIMES, "born") for x in (dyn.Device(H, leads), sites))
    assert distance(ours, theirs) < 2e-4


def test_a_start_that_breaks_a_symmetry_precesses():
    device = dot(0.0, energy=-50, U=100, gamma=1e-6, zeeman=0.7)
    up, down = device.orbitals.values()
    start = ((up.dag() + down.dag()) * qutip.basis([2, 2], [0, 0])).unit()
    traces = dyn.evolve(device, TIMES, "scba", start, [up.dag() * down])
    assert traces.expect[0] == pytest.approx(0.5 * np.exp(1.4j * TIMES), abs=1e-4)
    assert traces.states[0].dims == [[2, 2], [2, 2]]


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2", "exact"])
def test_a_continued_run_equals_the_uninterrupted_one(method, tmp_path):
    device = dot(dyn.Pulse(0, 3, 2.7) + dyn.Ramp(0, 1, 1.0, start=1.5), U=3 * (method != "exact"))
    whole = dyn.evolve(device, TIMES, method)
    dyn.evolve(device, TIMES[:5], method).save(tmp_path / "half.nc")
    rest = dyn.evolve(device, TIMES[4:], method, dyn.load(tmp_path / "half.nc"))
    assert distance(whole, rest, at=slice(4, None)) < 2e-4


def test_a_continuation_replays_the_past_that_each_device_made():
    first = dyn.evolve(dot(), [0, 1], tolerance=1e-2)
    second = dyn.evolve(dot(1.0), [2], initial=first, tolerance=1e-2)
    third = dyn.evolve(dot(1.0), [3], initial=second, tolerance=1e-8)
    whole = dyn.evolve(dot(dyn.Step(0, 3) + dyn.Step(0, -2, start=1)), [3], tolerance=1e-8)
    assert distance(third, whole) < 2e-8
    tighter = dyn.evolve(dot(), [2], initial=first, tolerance=1e-7)
    assert distance(tighter, dyn.evolve(dot(), [2], tolerance=1e-7)) < 2e-7


def dark_device(U):
    """The antisymmetric orbital never meets the lead."""
    sites = {"a": {"energy": -1.0}, "b": {"energy": -1.0}}
    lead = {"gamma": {"a": 0.5, "b": 0.5}, "kT": 0.5}
    return dyn.site_device(sites, {"L": lead}, [{"between": ["a", "b"], "U": U}])


@pytest.mark.parametrize(("method", "U"), [("born", 2), ("scba", 2), ("heom2", 2), ("exact", 0)])
def test_a_dark_state_has_no_steady_state_but_evolves(method, U):
    device = dark_device(U)
    with pytest.raises(dyn.InputError, match="more than one steady state"):
        dyn.steady_state(device, method)
    with pytest.raises(dyn.InputError, match="more than one steady state"):
        dyn.evolve(device, TIMES, method)
    dark = (device.orbitals["a"] - device.orbitals["b"]) / np.sqrt(2)
    traces = dyn.evolve(device, TIMES, method, ["a"], [dark.dag() * dark])
    assert traces.expect[0] == pytest.approx(0.5, abs=1e-6)
    assert traces.steady is None
    assert np.ptp(traces.occupation["b"]) > 0.1


def test_pairing_is_part_of_the_charge_balance():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = 0.5 * (up.dag() * down.dag() + down * up)
    traces = dyn.evolve(dyn.Device(H, [dyn.Lead("L", [up, down], 1, 0.2, dyn.Step(0, 2))]), TIMES)
    assert traces.steady.current["L"] > 0.1
    assert traces.charge_balance < 1e-4


def test_comparison_measures_against_the_best_method():
    result = dyn.compare(dot(U=0), TIMES, ["exact", "born"])
    dense = dyn.compare(dot(U=0), np.linspace(0, TIMES[-1], 2001), ["exact", "born"])
    born, exact = (stacked(dense[method].current) for method in ("born", "exact"))
    largest = np.abs(born - exact).max() / np.abs(exact).max()
    assert result.best == "exact"
    assert dense.deviation["born"]["current"] == largest
    assert result.deviation["born"]["current"] == pytest.approx(largest, rel=0.01)
    assert "largest deviation from exact" in repr(result)
    assert result["born"].relaxed is False


def test_a_tolerance_that_cannot_be_met_fails_loudly():
    with pytest.raises(dyn.ConvergenceError, match="tolerance"):
        dyn.evolve(dot(), TIMES, tolerance=1e-15)


def test_a_growing_mode_is_reported():
    device = double_dot((-1.78, -3.22), 0.51, 0, 2.66, 0.106, 12.3, 1.7, 7.9, spin=False)
    assert any("growing" in text for text in dyn.steady_state(device, "born").warnings)
    traces = dyn.evolve(device, np.linspace(0, 2e4, 2001), "born", "empty", tolerance=1e-2)
    assert any("growing" in text for text in traces.warnings)
    assert np.ptp(traces.occupation["a"][-100:]) > 10 * np.ptp(traces.occupation["a"][100:200])


@pytest.mark.slow
def test_a_growing_mode_that_starts_small_is_not_lost():
    bias = dyn.Pulse(0, 0.2, 95, start=28)
    device = double_dot((-2.42, 0.705), 0.573, 0, (1.473, 0.188), 0.018, None, bias, 2.16, False)
    times = np.linspace(0, 284, 11)
    rough, fine = (dyn.evolve(device, times, "scba", "empty", tolerance=x) for x in (1e-3, 1e-5))
    assert distance(rough, fine) < 1e-3
    for result in (rough, dyn.steady_state(device)):
        assert any("growing" in text for text in result.warnings)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.slow
def test_the_tolerance_holds_when_the_outputs_miss_the_large_currents(tolerance):
    device = anderson(0.37, 8.8, (0.2, 1.08), 0.0037, 2.84, dyn.Pulse(0, 1.74, 33, start=10))
    rough, fine = (dyn.evolve(device, [0, 99], "heom2", tolerance=x) for x in (tolerance, 1e-6))
    assert distance(rough, fine) < tolerance


@pytest.mark.parametrize(
    ("method", "kT"),
    [
        ("born", 0.5),
        ("born", 0.0),
        ("scba", 0.5),
        pytest.param("scba", 0.0, marks=pytest.mark.slow),
    ],
)
def test_an_enormous_duration_ends_in_the_steady_state(method, kT):
    traces = dyn.evolve(dot(kT=kT), [0, 1e12], method)
    assert distance(traces, dyn.steady_state(dot(kT=kT), method), at=-1) < 2e-4
    assert not any("growing" in text for text in traces.warnings)


def test_a_very_slow_mode_is_not_taken_for_a_growing_one():
    assert not dyn.steady_state(anderson(-3, 6, 0.5, 0.1, 20, -1), "born").warnings


@pytest.mark.parametrize("method", ["scba", "exact", "heom3"])
@pytest.mark.parametrize("bias", [dyn.Pulse(0, 2, 1.3), dyn.Sine(0, 2, 1)], ids=["pulse", "sine"])
@pytest.mark.parametrize("grid", [1, 2])
def test_an_interrupted_run_keeps_what_it_had_and_goes_on(method, bias, grid, tmp_path):
    device = anderson(-1, 3 * (method != "exact"), 0.5, 2.0, 2, bias)
    times, options = np.linspace(0, 4, 9), {"tolerance": 1e-3, "observe": ["charge"]}
    whole = dyn.evolve(device, times, method, **options)

    def interrupting(label, fraction):
        if f"grid {grid}" in label and fraction > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(dyn.Interrupted) as caught:
        EvolveJob(device, times, method, **options, progress=interrupting).solve()
    caught.value.partial.save(tmp_path / "result.nc")
    partial = dyn.load(tmp_path)
    done = partial.times.size
    assert (done < times.size) == (grid == 1)
    assert distance(whole, partial, at=slice(done)) < 1e-2
    assert "not checked" in partial.warnings[0]
    rest = dyn.evolve(device, times[done - 1 :], method, partial, **options)
    assert distance(whole, rest, at=slice(done - 1, None)) < 2e-3
    assert rest.charge["L"] == pytest.approx(whole.charge["L"][done - 1 :], abs=1e-3)


def test_a_long_run_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("dynamics.progress.DELAY", 0.0)
    dyn.evolve(dot(), TIMES, progress=True)
    out, err = capsys.readouterr()
    assert (out, "scba, grid 1" in err) == ("", True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "scab"}, "did you mean 'scba'"),
        ({"times": [1, 0]}, "must increase"),
        ({"times": [0, np.nan]}, "finite"),
        ({"times": np.arange(2e6)}, "1,000,000"),
        ({"initial": ["dot_upp"]}, "did you mean 'dot_up'"),
        ({"initial": 2 * qutip.basis([2, 2], [0, 0])}, "trace"),
        ({"initial": (qutip.basis([2, 2], [0, 0]) + qutip.basis([2, 2], [0, 1])).unit()}, "odd"),
        ({"e_ops": [qutip.sigmaz()]}, "dims"),
        ({"tolerance": 0}, "tolerance"),
        ({"grid": "imaginary"}, "poles, real"),
        ({"grid": "real", "method": "markov"}, "real-frequency"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(dyn.InputError, match=message):
        dyn.evolve(dot(), **{"times": TIMES} | arguments)


def test_a_job_too_large_for_the_memory_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setenv("SCBA_MEMORY_GIB", "0.1")
    with pytest.raises(dyn.InputError, match=r"needs about [\d.,]+ GiB.*shorter run"):
        dyn.evolve(dot(), [0, 1000], grid="real")


@pytest.mark.parametrize("kT", [1e-4, 0])
def test_a_growing_mode_is_found_however_cold_the_leads(kT):
    (warning,) = dyn.steady_state(anderson(-2, 4, 0.5, kT, 10, bias=0.02), "heom2").warnings
    assert "factor e in a time of 338" in warning


def test_an_andreev_current_is_no_fault():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = 0.1 * (up.dag() * up + down.dag() * down) + 0.4 * (up.dag() * down.dag() + down * up)
    state = dyn.steady_state(dyn.Device(H, [dyn.Lead("N", [up, down], 0.3, 0.05, 0.5)]), "heom2")
    assert state.current["N"] == pytest.approx(0.1935025, rel=1e-4)
    assert (state.warnings, "quadratic" in state.trust) == ([], True)
