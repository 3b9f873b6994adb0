import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.results.drives import drives_of
from models import anderson, double_dot, resonant_level


def test_only_what_moves_is_kept_under_its_symbol():
    dot = anderson(
        dyn.Ramp(0, 1, 2), 3, (dyn.Step(1, 2, 9), 1), 1, bias=dyn.Step(0, 2), units="meV"
    )
    drives = drives_of(dot, 0, 5)
    assert {name: drive.unit for name, drive in drives.items()} == {"V": "mV", "ε": "meV"}
    assert drives["V"].values.tolist() == [0, 2, 2]
    assert np.interp(1, drives["ε"].times, drives["ε"].values) == pytest.approx(0.5)
    assert list(drives_of(dot, 3, 10)) == ["Γ_L"]
    assert list(drives_of(double_dot((0, dyn.Step(0, 1)), 1, 1, 1, 1), 0, 1)) == ["ε_b"]


@pytest.mark.parametrize(
    "pulse",
    [
        dyn.Pulse(0, 3, 1e-6, 400.1),
        dyn.Function(lambda t: 3.0 * (400.1 <= t < 400.1 + 1e-6), edges=[400.1, 400.1 + 1e-6]),
    ],
)
def test_a_short_pulse_keeps_its_area(pulse):
    drive = drives_of(resonant_level(0, 1, 1, bias=pulse), 0, 1000)["V"]
    assert np.trapezoid(drive.values, drive.times) == pytest.approx(3e-6, rel=1e-4)


def test_a_long_drive_keeps_its_envelope_in_few_samples():
    drive = drives_of(resonant_level(dyn.Sine(1, 2, 7), 1, 1), 0, 1e9)["ε"]
    assert drive.times.size <= 2400
    for part in np.array_split(drive.values, 50):
        assert (part.min(), part.max()) == pytest.approx((-1, 3), abs=0.02)


def test_a_spike_in_a_long_table_survives():
    values = np.random.default_rng(0).normal(size=10_000)
    values[6543] = 50
    level = resonant_level(dyn.Table(np.arange(10_000), values), 1, 1)
    drive = drives_of(level, 0, 10_000)["ε"]
    assert drive.times.size <= 2400
    assert (drive.times[drive.values.argmax()], drive.values.max()) == (6543, 50)


def test_a_qutip_device_shows_its_leads_and_coefficients():
    a = qutip.fdestroy(1, 0)
    lead = dyn.Lead("L", a, dyn.Ramp(1, 2, 1), 1, dyn.Step(0, 1, 0.5))
    drives = drives_of(dyn.Device([0 * a, [a.dag() * a, lambda t: t]], [lead]), 0, 1)
    ends = {name[0]: drive.values[-1] for name, drive in drives.items()}
    assert ends == pytest.approx({"μ": 1, "Γ": 2, "f": 1})
