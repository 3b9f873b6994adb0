"""What is said of a run holds for its whole curve, whatever the output times are."""

import re

import numpy as np
import pytest

import dynamics as dyn
from dynamics.solvers import evolve as evolve_module
from models import anderson, double_dot, resonant_level
from tests.support import stacked

LONG_RUN = """
units = "meV"
spin = true
bias = { shape = "step", before = 0, after = "0.5 mV" }
sites.dot = { energy = -0.2, U = 1.5 }
leads.L = { gamma = { dot = "60 µeV" }, kT = "80 mK" }
leads.R = { gamma = { dot = "40 µeV" }, kT = "80 mK" }
run = { methods = ["born", "scba"], t_max = "10 ns" }
"""


@pytest.fixture
def long_run(tmp_path):
    (tmp_path / "long.toml").write_text(LONG_RUN, "utf-8")
    return tmp_path / "long.toml"


def random_protocol(seed):
    """A device, the length of its run and its start. Its transients are brief against the run."""
    rng = np.random.default_rng(seed)
    bias = [
        dyn.Step(0, 4),
        dyn.Step(0, 3, start=7.3),
        dyn.Pulse(0, 4, duration=1.5, start=11.1),
        dyn.Pulse(0, 4, duration=2, period=9),
        dyn.Ramp(0, 6, duration=3, start=2),
        dyn.Sine(0, 2, 1.3),
    ][seed % 6]
    contacts = {
        "gamma": rng.uniform(0.1, 0.6),
        "kT": rng.uniform(0.1, 0.5),
        "bandwidth": [None, 5, 40][rng.integers(3)],
        "bias": bias,
    }
    if seed % 2:
        device = double_dot(rng.uniform(-1, 1), 1.5, 0, interdot_U=3, spin=False, **contacts)
    else:
        device = anderson(rng.uniform(-2, 0), 4, **contacts)
    return device, 30, ["steady", "empty"][rng.integers(2)]


@pytest.mark.parametrize("seed", range(6))
def test_the_deviation_and_the_lowest_eigenvalue_are_those_of_dense_samples(seed):
    device, length, initial = random_protocol(seed)
    methods = ["born", "scba"]
    options = {"initial": initial, "tolerance": 1e-3}
    sparse = dyn.compare(device, [0, length / 3, length], methods, **options)
    dense = dyn.compare(device, np.linspace(0, length, 6001), methods, **options)
    for quantity in ("current", "occupation"):
        born, scba = (stacked(getattr(dense[method], quantity)) for method in methods)
        scale = np.abs(scba).max() if quantity == "current" else 1
        largest = np.abs(born - scba).max() / scale
        assert sparse.deviation["born"][quantity] == pytest.approx(largest, rel=0.03)
    for method in methods:
        lowest = dense[method].lowest_eigenvalue
        assert sparse[method].lowest_eigenvalue == pytest.approx(lowest, rel=0.03, abs=2e-4)


def test_a_long_run_has_the_deviation_of_a_short_one_also_in_its_file(long_run, tmp_path):
    file = dyn.read_run_file(long_run)
    long = dyn.compare(file.device, file.times, ["scba", "converged"])
    assert long.deviation["scba"]["current"] == pytest.approx(0.219, abs=0.005)
    long.save(tmp_path / "long.nc")
    assert dyn.load(tmp_path / "long.nc").deviation == long.deviation


def test_a_continued_run_is_compared_from_its_cut_on():
    device = resonant_level(0.3, 0.5, 0.1, bandwidth=3, bias=dyn.Step(0, 3, start=5))
    first = dyn.compare(device, [0, 4], ["born", "exact"])
    later = dyn.compare(device, [40], ["born", "exact"], first)
    dense = dyn.compare(device, np.linspace(0, 40, 4001), ["born", "exact"])
    expected = dense.deviation["born"]["current"]
    assert later.deviation["born"]["current"] == pytest.approx(expected, rel=0.02)


def test_periodic_states_are_compared_over_the_whole_period():
    device = resonant_level(dyn.Pulse(-1, 1, 1.0, period=6), 0.5, 0.2, bandwidth=3, bias=1)
    few, many = (
        dyn.Comparison([dyn.periodic_state(device, method, points) for method in ("born", "exact")])
        for points in (2, 2001)
    )
    expected = many.deviation["born"]["current"]
    assert few.deviation["born"]["current"] == pytest.approx(expected, rel=0.02)


def test_a_sweep_of_runs_is_compared_over_each_whole_curve(scba, long_run):
    def deviation(t_max):
        flags = ["--over", "bias.after=0.4,0.5", "--transient", "--set", f"run.t_max={t_max}"]
        assert scba("sweep", long_run, *flags, "--workers", 1, "--out", t_max)[0] == 0
        return dyn.load(str(t_max)).deviation["born"]["current"]

    assert deviation(10_000) == pytest.approx(deviation(50), rel=0.02)


def test_noise_spectra_have_a_deviation():
    device = resonant_level(0.3, 0.5, 0.2, bias=1)
    spectra = [dyn.noise(device, [0, 1], method) for method in ("born", "exact")]
    born, exact = (np.array(list(spectrum.S.values())) for spectrum in spectra)
    largest = np.abs(born - exact).max() / np.abs(exact).max()
    assert dyn.Comparison(spectra).deviation["born"] == {"S": largest}


def missed(result):
    return [warning for warning in result.warnings if "miss a transient" in warning]


@pytest.mark.parametrize(
    ("bias", "initial"),
    [
        (dyn.Step(0, 4), "steady"),
        (1.0, "empty"),
        (dyn.Pulse(0, 4, duration=3, start=1203), "steady"),
        (dyn.Ramp(0, 4, duration=2, start=10), "steady"),
    ],
)
def test_times_that_miss_a_transient_get_a_warning_whose_advice_works(bias, initial):
    device = anderson(-1, 4, 0.5, 0.2, bandwidth=20, bias=bias)
    with pytest.warns(dyn.PhysicsWarning, match="miss a transient"):
        run = dyn.evolve(device, np.linspace(0, 5000, 101), "scba", initial)
    advice = re.search(r"([\d,]+) even times from t = (\S+) to ([\d.e+]*\d)", missed(run)[0])
    times = np.linspace(float(advice[2]), float(advice[3]), int(advice[1].replace(",", "")))
    better = dyn.evolve(device, times, "scba", initial)
    assert not missed(better)
    assert np.ptp(better.current["L"]) > 0.1


@pytest.mark.parametrize("method", ["markov", "born", "scba"])
@pytest.mark.parametrize(
    "times", [np.linspace(0, 10, 41), np.append(0, np.geomspace(0.01, 5000, 40)), [0, 5000]]
)
def test_times_that_show_the_transient_or_only_the_end_get_no_warning(method, times):
    device = anderson(-1, 4, 0.5, 0.2, bandwidth=100, bias=dyn.Step(0, 4))
    assert not missed(dyn.evolve(device, times, method))


def test_the_command_names_better_times_in_units(scba, long_run):
    err = scba("run", long_run, "--out", "long")[2]
    t_max, points = re.search(r't_max = "(.*?)" and points = (\d+)', err).groups()
    better = ["--set", f"run.t_max={t_max}", "--set", f"run.points={points}"]
    assert "miss a transient" not in scba("run", long_run, *better, "--out", "short")[2]


def test_a_run_that_is_far_too_short_is_told_before_the_work(scba, long_run, monkeypatch):
    def stop(job):
        raise KeyboardInterrupt

    monkeypatch.setattr(evolve_module.EvolveJob, "solve", stop)
    device = dyn.read_run_file(long_run).device
    with pytest.warns(dyn.PhysicsWarning, match="are in ps"), pytest.raises(KeyboardInterrupt):
        dyn.evolve(device, [0, 1e-10])
    status, _, err = scba("run", long_run, "--set", "run.t_max=1e-10", "--out", "o")
    assert (status, "Bare times are in ps" in err) == (130, True)


def test_a_brief_run_that_shows_coherent_motion_is_not_too_short():
    qubit = double_dot(0, 1, 0, gamma=1e-8, kT=0.1, spin=False)
    assert dyn.evolve(qubit, np.linspace(0, 3, 31), "markov", ["a"]).warnings == []
    brief = dyn.evolve(qubit, [0, 1e-4], "markov", ["a"])
    assert "nothing happens" in brief.warnings[0]
