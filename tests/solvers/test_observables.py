"""Transferred charge, heat and spin currents, and devices with jump operators."""

import numpy as np
import pytest
import qutip
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, simpson
from scipy.special import expit

import dynamics as dyn
from dynamics.hierarchy import backends
from models import anderson, double_dot, resonant_level, vibrating_molecule
from tests.hierarchy.test_rule import noisy_pair
from tests.support import CASES, distance, random_device, stacked

TIMES = np.linspace(0, 3, 7)


@pytest.mark.parametrize("method", ["markov", "born", "heom2"])
def test_charge_does_not_depend_on_the_output_times(method):
    device = dyn.read_run_file(CASES / "double-dot-pulse.toml").device
    sparse = dyn.evolve(device, [0, 2, 8], method, observe=["charge"], tolerance=1e-3)
    gained = stacked(sparse.occupation).sum(axis=0)
    assert stacked(sparse.charge).sum(axis=0) == pytest.approx(gained - gained[0], abs=1e-6)
    edges = np.array([0, 0.5, 3.5, 8])
    times = np.linspace(edges[:-1], edges[1:] - 1e-9, 301).T
    dense = dyn.evolve(device, times.ravel(), method, tolerance=1e-3).current["L"].reshape(3, -1)
    assert sparse.charge["L"][-1] == pytest.approx(simpson(dense, x=times).sum(), rel=1e-3)


def test_charge_goes_on_through_a_continued_run():
    device = anderson(-1, 3, 0.5, 0.5, 3, dyn.Step(0, 3))
    whole = dyn.evolve(device, TIMES, observe=["charge"])
    for before in (["charge"], []):
        first = dyn.evolve(device, TIMES[:3], observe=before)
        rest = dyn.evolve(device, TIMES[3:], initial=first, observe=["charge"])
        assert rest.charge["L"] == pytest.approx(whole.charge["L"][3:], rel=2e-4)


@pytest.mark.parametrize("bandwidth", [None, 4.0])
@pytest.mark.parametrize("method", ["heom2", "heom3", "exact", "converged"])
def test_landauers_heat_current(method, bandwidth):
    level, widths, kT, mu = 0.8, np.array([0.6, 0.3]), np.array([1.0, 0.4]), np.array([0.5, -0.5])

    def flow(x, lead):
        sigma = (
            -0.5j * widths
            if bandwidth is None
            else widths * bandwidth / 2 / (x - mu + 1j * bandwidth)
        )
        transmission = 4 * np.prod(sigma.imag) / abs(x - level - sigma.sum()) ** 2
        return (x - mu[lead]) * transmission * np.diff(expit((mu - x) / kT))[0] * (2 * lead - 1)

    expected = [quad(flow, -40, 40, (lead,), limit=300)[0] / (2 * np.pi) for lead in (0, 1)]
    device = resonant_level(level, widths, kT, bandwidth, 1.0)
    state = dyn.steady_state(device, method, observe=["heat"], tolerance=1e-4)
    assert list(state.heat.values()) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["markov", "born", "heom2", "heom3"])
def test_the_wide_bands_heat_is_the_limit_of_lorentzians(method):
    def heat(bandwidth):
        device = anderson(dyn.Step(-1, 0.3), 3, (0.5, 0.3), (2.0, 1.5), bandwidth, dyn.Step(0.5, 2))
        return stacked(dyn.evolve(device, TIMES[1:], method, observe=["heat"], tolerance=1e-3).heat)

    wide = heat(None)
    assert np.abs(heat(3000) - wide).max() < 0.01 * np.abs(wide).max()


@settings(max_examples=4, phases=[Phase.generate])
@given(st.integers(0, 1000), st.sampled_from([None, 3.0]))
def test_heat_agrees_with_the_one_particle_equations_and_keeps_the_first_law(seed, bandwidth):
    both = dyn.compare(
        random_device(seed, bandwidth=bandwidth),
        TIMES,
        ["heom2", "exact"],
        observe=["heat"],
        tolerance=1e-3,
    )
    exact = stacked(both["exact"].heat)
    assert np.abs(stacked(both["heom2"].heat) - exact).max() < 2e-3 * np.abs(exact).max()
    for method in ("markov", "born", "heom2"):
        state = dyn.steady_state(
            random_device(seed, U=2, bandwidth=bandwidth), method, observe=["heat"]
        )
        power = 1.5 * (state.current["L"] - state.current["R"])
        assert sum(state.heat.values()) == pytest.approx(-power, abs=1e-9)
        assert state.energy_balance < 1e-9


@pytest.mark.parametrize(
    ("method", "U", "slack"), [("born", 3, 1e-3), ("exact", 0, 1e-3), ("converged", 3, 2e-2)]
)
def test_onsagers_relation(method, U, slack):
    def state(bias, warmer):
        device = anderson(1.2, U, (0.3, 0.2), (0.6 + warmer / 2, 0.6 - warmer / 2), 10, bias)
        return dyn.steady_state(device, method, observe=["heat"])

    peltier = np.diff([state(bias, 0).heat["L"] for bias in (-0.01, 0.01)])
    seebeck = np.diff([state(0, warmer).current["L"] for warmer in (-0.01, 0.01)])
    assert peltier == pytest.approx(0.6 * seebeck, rel=slack)


def test_heat_in_laboratory_units_is_in_picowatts():
    state = dyn.steady_state(
        resonant_level(0.1, 0.05, "1 K", bias="2 mV", units="meV"), "exact", observe=["heat"]
    )
    assert sum(state.heat.values()) == pytest.approx(-2 * state.current["L"])  # mV·nA


def test_heat_that_is_not_finite_is_not_printed():
    device = anderson(-1, 3, (dyn.Ramp(0.5, 0.8, 0.7, 1.2), 0.5), 0.5, bias=1)
    runs = dyn.compare(device, TIMES, ["scba", "heom2"], "empty", observe=["heat"], tolerance=1e-3)
    assert runs["scba"].heat == {}
    assert "no usable heat" in runs["scba"].warnings[-1]
    assert np.flatnonzero(np.isnan(runs["heom2"].heat["L"])).tolist() == [0, 3]
    assert np.flatnonzero(np.isnan(runs["heom2"].heat["R"])).tolist() == [0]
    assert "no finite limit" in runs["heom2"].notes[-1]
    lead = {"gamma": {"dot": 0.5}, "kT": 0.5}
    noisy = dyn.site_device(
        {"dot": {"energy": 0.3, "dephasing": 0.1}},
        {"L": lead, "R": lead | {"bandwidth": 3}},
        bias=1,
    )
    state = dyn.steady_state(noisy, "heom2", observe=["heat"])
    assert np.isnan(list(state.heat.values())).tolist() == [True, False]


@pytest.mark.parametrize("method", ["markov", "scba", "heom3", "exact"])
def test_spin_currents_of_free_electrons_are_those_of_each_spin(method):
    leads = {
        name: {"gamma": {"dot": 0.5}, "kT": 1.5, "polarization": p}
        for name, p in (("L", 0.6), ("R", -0.2))
    }
    bias = dyn.Step(0, 2)
    device = dyn.site_device({"dot": {"energy": 0.2, "zeeman": 0.3}}, leads, spin=True, bias=bias)
    traces = dyn.evolve(device, TIMES, method, observe=["spin"], tolerance=1e-3)
    up, down = (
        dyn.evolve(
            resonant_level(0.2 + s * 0.3, (0.5 + s * 0.3, 0.5 - s * 0.1), 1.5, bias=bias),
            TIMES,
            method.replace("heom3", "exact"),
        )
        for s in (1, -1)
    )
    assert stacked(traces.spin_current) == pytest.approx(
        stacked(up.current) - stacked(down.current), abs=1e-4
    )
    with pytest.raises(dyn.InputError, match="spin = true"):
        dyn.steady_state(resonant_level(0, 1, 1), observe=["spin"])


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2", "heom3"])
def test_without_leads_jump_operators_follow_mesolve(method):
    noisy = noisy_pair(2)
    a, b = noisy.orbitals.values()
    c_ops = [0.5 * a.dag() * a, [0.4 * a.dag() * b, dyn.Step(1, 2, 1.2)], 0.2 * a * b]
    device = dyn.Device(noisy.H(), [dyn.Lead("L", a, 0, 1.0, bandwidth=1)], c_ops=c_ops)
    start = qutip.basis([2, 2], [0, 1]).proj() / 2 + qutip.basis([2, 2], [1, 1]).proj() / 2
    theirs = qutip.mesolve(device.H(), start, TIMES, c_ops, options={"atol": 1e-11, "rtol": 1e-9})
    ours = dyn.evolve(device, TIMES, method, start)
    assert max((x - y).norm("max") for x, y in zip(ours.states, theirs.states, strict=True)) < 1e-4
    assert ours.charge_balance < 1e-8


def test_spin_flips_lift_pauli_blockade():
    def current(spin_flip, bias):
        sites = {"a": {"energy": 0, "U": 40, "spin_flip": spin_flip}, "b": {"energy": -20, "U": 20}}
        leads = {x: {"gamma": {site: 0.01}, "kT": 0.2} for x, site in ("La", "Rb")}
        bond = {"between": ["a", "b"], "hopping": 0.05}
        device = dyn.site_device(sites, leads, [bond], spin=True, bias=bias)
        return abs(dyn.steady_state(device, "heom2", tolerance=1e-3).current["L"])

    blocked, reverse = current(0, 6), current(0, -6)
    assert blocked < 0.02 * reverse
    assert current(0.02, 6) > 0.5 * reverse


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2"])
def test_jump_operators_give_the_same_on_both_storages(method, monkeypatch):
    def answers():
        device = noisy_pair(2)
        found = [*dyn.cumulants(device, method, tolerance=1e-3)["L"]]
        state = dyn.steady_state(device, method, observe=["heat"], tolerance=1e-3)
        assert (state.energy_balance or 0) < 1e-5
        if method in ("scba", "heom2"):
            found += [*dyn.spectral_function(device, [-1, 0.5], method, tolerance=1e-3).A["0"]]
        return [
            *found,
            *state.heat.values(),
            *dyn.evolve(device, [1], method, "empty").current["L"],
        ]

    direct = answers()
    monkeypatch.setattr(backends, "DIRECT_ELEMENTS_WITH_JUMPS", {})
    assert answers() == pytest.approx(direct, abs=2e-4)


def test_dephasing_widens_a_level_and_may_drive_a_current():
    lead = {"gamma": {"dot": 0.2}, "kT": 0.3}
    device = dyn.site_device({"dot": {"energy": 0.5, "dephasing": 0.3}}, {"L": lead, "R": lead})
    omega = np.linspace(-2, 3, 21)
    expected = 0.5 / np.pi / ((omega - 0.5) ** 2 + 0.5**2)
    assert dyn.spectral_function(device, omega, "heom2").A["dot"] == pytest.approx(
        expected, abs=1e-4
    )
    pumped = dyn.steady_state(
        dyn.read_run_file(CASES / "dephased.toml", {"bias": 0}).device, "heom2"
    )
    assert abs(pumped.current["L"]) > 0.01
    assert not pumped.warnings
    with pytest.raises(dyn.InputError, match="jump operators"):
        dyn.steady_state(device, "exact")


def test_an_exceptional_point_is_no_obstacle():
    def current(dephasing):
        device = double_dot(0, 0.25, 0, 0.3, 0.5, 3, 2, interdot_U=1, spin=False)
        a = device.orbitals["a"]
        leads = [
            dyn.Lead(x.name, device.orbitals[x.operators[0]], 0.3, 0.5, x.mu, bandwidth=3)
            for x in device.leads
        ]
        noisy = dyn.Device(device.H(), leads, c_ops=[np.sqrt(2 * dephasing) * a.dag() * a])
        return dyn.steady_state(noisy, "heom2", tolerance=1e-6).current["L"]

    assert current(1.0) == pytest.approx((current(0.999) + current(1.001)) / 2, rel=2e-6)


def test_what_qutip_users_expect():
    device = vibrating_molecule(0.2, 1, 0.5, 0.4, 0.1, bandwidth=2, bias=2, levels=3)
    number = device.orbitals["dot"].dag() * device.orbitals["dot"]
    e_ops = {
        "n": lambda t, rho: t * qutip.expect(number, rho),
        "evo": qutip.QobjEvo([number, lambda t: t]),
    }
    traces = dyn.evolve(device, TIMES, "born", "empty", e_ops)
    for values in traces.expect.values():
        assert values == pytest.approx(TIMES * traces.occupation["dot"])
    kondo = anderson(-5.2, 120, 1.7, 0.005, 100, 0.2)
    returned = dyn.steady_state(kondo).state
    assert returned.eigenenergies()[0] < -1e-3
    for state in (returned, qutip.basis([2, 2], [0, 1]).proj() * (1 + 1e-9)):
        assert (dyn.evolve(kondo, [0], "born", state).states[0] - state).norm() < 1e-12
    with pytest.raises(dyn.InputError, match="negative eigenvalue"):
        dyn.evolve(kondo, [0], "born", qutip.Qobj(returned.full(), dims=returned.dims))


def test_a_run_with_and_without_observables_is_the_same():
    device = dyn.read_run_file(CASES / "heat-engine.toml").device
    plain = dyn.evolve(device, TIMES, "heom2")
    assert (plain.heat, plain.charge, plain.spin_current) == ({}, {}, {})
    assert (
        distance(dyn.evolve(device, TIMES, "heom2", observe=["charge", "heat", "spin"]), plain)
        < 2e-4
    )
