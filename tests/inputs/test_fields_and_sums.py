import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import physical_constants

import dynamics as dyn

MAGNETON = 1e3 * physical_constants["Bohr magneton in eV/T"][0]  # meV/T
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
RESONANCE = """
units = "meV"
spin = true
leads.L = { gamma = { dot = 1e-12 }, kT = "1 K" }
run = { methods = ["born"], t_max = "2 ns", points = 9, initial = ["dot_down"] }
[sites.dot]
energy = -1
U = 3
field = [
    { shape = "sine", offset = 0, amplitude = "10 mT", omega = "27.99249 GHz", phase = "90 deg" },
    { shape = "sine", offset = 0, amplitude = "100 G", omega = "27.99249 GHz" },
    1,
]
"""


def dot(units="meV", spin=True, bias=0, **site):
    leads = {x: {"gamma": {"dot": 0.01}, "kT": 0.1} for x in "LR"}
    return dyn.site_device({"dot": {"energy": 0, **site}}, leads, (), spin, bias, units)


def one_particle_h(device, t=0.0):
    H, orbitals = device.H(t), device.orbitals.values()
    return np.array([[(a * H * b.dag())[0, 0] for b in orbitals] for a in orbitals])


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.floats(-20, 20))
def test_a_field_along_any_axis_gives_its_zeeman_term(field, g):
    expected = g * MAGNETON / 2 * np.tensordot(field, PAULI, 1)
    assert one_particle_h(dot(field=field, g=g)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "field", [0.5, "500 mT", "5 kG", [0, 0, [0.2, "0.3 T"]], dyn.Step(0, "0.5 T")]
)
def test_one_number_is_along_z_with_a_g_of_two(field):
    assert one_particle_h(dot("µeV", field=field)) == pytest.approx(500 * MAGNETON * PAULI[2])


@pytest.mark.slow
def test_a_rotating_field_in_a_run_file_gives_rabi_oscillations(tmp_path):
    (tmp_path / "esr.toml").write_text(RESONANCE)
    run = dyn.read_run_file(tmp_path / "esr.toml")
    found = dyn.evolve(run.device, run.times, "born", **run.options).occupation["dot_up"]
    assert found == pytest.approx(np.sin(np.pi * 0.2799249e-3 * run.times) ** 2, abs=1e-3)


def test_a_sweep_over_a_field_is_one_over_the_zeeman_energy():
    fields = np.array([0.0, 1.0, 2.0])
    ours = dyn.sweep(dot(field=[0, 0, 0], bias=0.2), {"sites.dot.field.0": fields}, "born")
    theirs = dyn.sweep(dot(bias=0.2), {"sites.dot.zeeman": MAGNETON * fields}, "born")
    assert ours.current["L"] == pytest.approx(theirs.current["L"], rel=1e-4)
    assert ours.to_xarray()["sites.dot.field.0"].attrs["units"] == "T"


def test_a_list_of_waveforms_is_their_sum(tmp_path):
    tones = [{"shape": "sine", "offset": 0, "amplitude": 0.1, "omega": w} for w in (0.2, 0.3)]
    device = dot(None, energy=[0.5, *tones], bias=[0.1, {"shape": "step", "before": 0, "after": 1}])
    assert one_particle_h(device, 2.0)[0, 0] == pytest.approx(
        0.5 + 0.1 * (np.sin(0.4) + np.sin(0.6))
    )
    assert device.leads[0].mu(1.0) == pytest.approx(0.55)
    found = dyn.periodic_state(device, "markov")
    assert found.period == pytest.approx(20 * np.pi)
    (tmp_path / "again.toml").write_text(found.input)
    again = dyn.read_run_file(tmp_path / "again.toml", {"sites.dot.energy.1.amplitude": 0}).device
    assert one_particle_h(again, 2.0)[0, 0] == pytest.approx(0.5 + 0.1 * np.sin(0.6))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"field": 1, "units": None}, "needs units"),
        ({"field": 1, "spin": False}, "spin = true"),
        ({"field": [1, 2]}, r"\[Bx, By, Bz\]"),
        ({"field": "1 meV"}, "T, mT"),
        ({"g": 2}, "without a field"),
        ({"energy": []}, "empty list"),
        ({"energy": [1, {"shape": "step"}]}, "energy.1.before is missing"),
    ],
)
def test_bad_fields_and_sums_are_refused(keys, message):
    with pytest.raises(dyn.InputError, match=message):
        dot(**keys)
