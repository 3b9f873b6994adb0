import math

import numpy as np
import pytest
from scipy import constants

import dynamics as dyn
from dynamics.device.period import aliasing, drive_period, refuse_too_many_periods, settled_time
from dynamics.waveforms.base import comes_to_rest
from models import anderson, resonant_level


def level(energy, bias=0.0, units=None):
    return resonant_level(energy, 1, 1, bias=bias, units=units)


def test_a_sine_holds_its_phase_before_it_starts():
    sine = dyn.Sine(1, 2, 3, 0.5, phase=0.4)
    assert [sine(0), sine(2)] == pytest.approx([1 + 2 * math.sin(0.4), 1 + 2 * math.sin(4.9)])


def test_a_pulse_train_jumps_exactly_at_its_edges():
    train = dyn.Pulse(0, 1, 0.03, 0.7, period=0.1)
    edges = [motion.start for motion in train.motions(np.array([0, 1000.0]))]
    assert edges[:19_000] == pytest.approx((np.arange(9500)[:, None] / 10 + [0.7, 0.73]).ravel())
    assert [train(t) for t in edges] == [1, 0] * (len(edges) // 2)
    assert [train(math.nextafter(t, 0)) for t in edges] == [0, 1] * (len(edges) // 2)
    assert not comes_to_rest(train)


def test_a_table_repeats_and_jumps_at_its_seam():
    saw = dyn.Table([0, 1], [2, 4], period=1.5, start=1)
    assert [saw(t) for t in (0, 1.5, 2.4, 2.5, 3, 151.5)] == pytest.approx([2, 3, 4, 2, 3, 3])
    motions = [m[:2] for m in saw.motions(np.array([0, 4.0])) if m.start < 4]
    assert sorted(motions) == [(1, 2), (2.5, 2.5), (2.5, 3.5)]
    centred = dyn.Table([-1, 0, 1], [0, 1, 0], period=2)
    assert [centred(t) for t in (0, 1.5, 2)] == [1, 0.5, 1]


def test_a_pulse_train_drives_the_level_as_its_rate_equation_says():
    device = resonant_level(dyn.Pulse(50, -50, 1, period=3), 0.25, 1)
    filled = dyn.evolve(device, [30, 31], "markov").occupation["dot"]
    highest = (1 - math.exp(-0.5)) / (1 - math.exp(-1.5))
    assert filled == pytest.approx([highest * math.exp(-1), highest], abs=1e-4)


@pytest.mark.parametrize(
    ("device", "period"),
    [
        (level(dyn.Sine(0, 1, 0.5), dyn.Sine(0, 1, 1.0)), 4 * math.pi),
        (level(dyn.Sine(0, 1, 2) + dyn.Sine(0, 1, 3), dyn.Step(0, 1)), 2 * math.pi),
        (level(dyn.Sine(0, 1, 6.28319), dyn.Pulse(0, 1, 0.5, period=1.5)), 3),
        (level(dyn.Sine(0, 1, "3 GHz"), dyn.Table([0, 9], [0, 1], "0.5 ns"), "meV"), 1000),
    ],
)
def test_the_common_period(device, period):
    assert drive_period(device) == pytest.approx(period, rel=1e-9)


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (level(dyn.Sine(0, 1, 1), dyn.Sine(0, 1, math.sqrt(2))), "share no common period"),
        (level(math.sin), "Python function"),
        (level(dyn.Ramp(0, 1, 1), dyn.Step(0, 1)), "Nothing in the device repeats"),
    ],
)
def test_an_unknown_period_is_asked_for(device, cause):
    with pytest.raises(dyn.InputError, match=f"{cause}.*period="):
        drive_period(device)


def test_the_drive_settles_after_its_last_single_event():
    assert settled_time(level(dyn.Sine(0, 1, 1, start=2), dyn.Ramp(0, 1, 4, start=3))) == 7
    assert settled_time(level(dyn.Pulse(0, 1, 4, 2, period=5), dyn.Step(0, 1, 1))) == 2


@pytest.mark.parametrize("drive", [dyn.Pulse(0, 1, 1, period=2), dyn.Table([0, 1], [0, 1], 2)])
def test_hopeless_runs_are_pointed_to_the_periodic_state(drive):
    refuse_too_many_periods(level(drive), 1e5)
    with pytest.raises(dyn.InputError, match="periodic_state"):
        refuse_too_many_periods(level(drive), 1e14)
    with pytest.raises(dyn.InputError, match="periodic_state"):
        drive.motions(np.array([0, 1e14]))


def test_default_points_resolve_the_drive_and_too_few_get_a_warning(warm):
    sine = {"shape": "sine", "offset": 0, "amplitude": 2, "omega": 5}
    changes = {"bias": sine, "run": {"t_max": 250}}
    run = dyn.read_run_file(warm, changes)
    assert run.times[1] <= 2 * math.pi / 5 / 20
    assert aliasing(run.device, run.times) == []
    assert aliasing(run.device, np.array([0, 250])) == []
    assert "aliased" in aliasing(run.device, np.linspace(0, 250, 201))[0].sentence


def test_tables_and_functions_that_oscillate_are_aliased_too():
    samples, times = np.linspace(0, 250, 10_000), np.linspace(0, 250, 201)
    for drive in (dyn.Table(samples, np.sin(5 * samples)), lambda t: math.sin(5 * t)):
        assert "only 1 times a period" in aliasing(level(drive), times)[0].sentence
    noise = np.random.default_rng(1).normal(0, 0.02, samples.size)
    assert aliasing(level(dyn.Table(samples, np.sin(samples / 5) + noise)), times) == []


def test_waveform_objects_take_values_with_units():
    bias = dyn.Step(0, "2 mV", "1 ns") / 2 - "100 µV" + dyn.Table([0, "2 ns"], [0, "4 mV"])
    energy = dyn.Sine("1 K", "0.5 meV", "1 GHz", phase="90 deg")
    device = anderson(energy, 1, dyn.Ramp("1 µeV", 1, "1 ps"), 1, bias=bias, units="meV")
    assert [2 * device.leads[0].mu(t) for t in (500, 1500)] == pytest.approx([0.9, 3.9])
    assert device.H(500).full()[1, 1] == pytest.approx(1e3 * constants.k / constants.e - 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: level(dyn.Step(0, "2 mV")), "units"),
        (lambda: dyn.Lead("L", "a", 1, 1, mu=dyn.Step(0, "2 mV") / 2), "no units"),
        (lambda: level(dyn.Step(0, "2 ns"), units="meV"), "not a unit of energy"),
        (lambda: level(dyn.Pulse(0, 1, "-2 ns"), units="meV"), "duration"),
        (lambda: dyn.Step(0, "high"), "real number"),
        (lambda: dyn.Pulse(0, 1, 2, period=1), "overlap"),
        (lambda: dyn.Table([0, 3], [0, 1], period=2), "one period"),
    ],
)
def test_impossible_waveforms_are_refused(build, message):
    with pytest.raises(dyn.InputError, match=message):
        build()
