"""What must hold for any device."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_simpson

import dynamics as dyn
from models import anderson, double_dot
from tests.support import distance, random_device, stacked

METHODS = ["markov", "born", "scba", "heom2"]
TIMES = np.linspace(0, 3, 7)
seeds, methods = st.integers(0, 10**6), st.sampled_from(METHODS)
bands = st.sampled_from([None, 2.0, 8.0])


@settings(max_examples=12)
@given(seeds, methods, bands)
def test_charge_is_conserved_and_rho_is_a_density_matrix(seed, method, bandwidth):
    times = np.linspace(0, 1, 401) ** 2 * 2
    traces = dyn.evolve(random_device(seed, U=2, bandwidth=bandwidth), times, method)
    charge = stacked(traces.occupation).sum(axis=0)
    inflow = cumulative_simpson(stacked(traces.current).sum(axis=0), x=times, initial=0)
    assert charge - charge[0] == pytest.approx(inflow, abs=1e-4)
    assert traces.charge_balance < 1e-3 * traces.current_scale
    for state in traces.states[::100]:
        assert state.tr() == pytest.approx(1, abs=1e-6)
        assert np.abs((state - state.dag()).full()).max() < 1e-8


@settings(max_examples=12)
@given(seeds, methods, bands)
def test_the_long_time_limit_is_the_steady_state(seed, method, bandwidth):
    device = random_device(seed, U=2, bandwidth=bandwidth)
    traces = dyn.evolve(device, [0, 500, 1000], method, "empty")
    steady = dyn.steady_state(device, method)
    assert distance(traces, steady, at=-1) < 2e-4
    assert np.abs((traces.states[-1] - steady.state).full()).max() < 2e-4
    assert abs(steady.state[1, 2]) > 1e-3
    assert traces.relaxed


@pytest.mark.parametrize("method", METHODS)
def test_stepping_alone_reaches_the_steady_state(method):
    """The Krylov propagator subtracts the steady state, so only this check is independent."""
    device = random_device(4, U=2, bandwidth=2)
    traces = dyn.evolve(device, [0, 70], method, "empty", integrator="solve_ivp")
    steady = dyn.steady_state(device, method)
    assert distance(traces, steady, at=-1) < 2e-4
    assert np.abs((traces.states[-1] - steady.state).full()).max() < 2e-4


@pytest.mark.parametrize("integrator", ["auto", "solve_ivp"])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_moves_if_nothing_is_switched(method, integrator):
    device = random_device(5, U=2, bandwidth=3, bias=1.5)
    traces = dyn.evolve(device, TIMES, method, integrator=integrator, tolerance=1e-6)
    assert np.ptp(stacked(traces.current), axis=1).max() < 1e-6 * traces.current_scale
    assert np.ptp(stacked(traces.occupation), axis=1).max() < 1e-6


@settings(max_examples=12)
@given(seeds, methods, bands)
def test_proportional_couplings_carry_no_current_in_equilibrium(seed, method, bandwidth):
    device = random_device(seed, U=2, bandwidth=bandwidth, bias=0.0, proportional=True)
    state = dyn.steady_state(device, method)
    assert np.abs(stacked(state.current)).max() < 1e-10
    assert not any("equilibrium" in sentence for sentence in state.warnings)


@settings(max_examples=20)
@given(st.floats(-4, 2), st.floats(0, 8), st.floats(-2.5, 0.5), st.floats(0.2, 8), methods, bands)
def test_the_error_is_within_the_tolerance(energy, U, log_kT, bias, method, bandwidth):
    device = anderson(energy, U, (0.6, 0.4), 10**log_kT, bandwidth, dyn.Step(0, bias))
    rough, fine = (dyn.evolve(device, TIMES, method, "empty", tolerance=x) for x in (1e-3, 1e-5))
    assert distance(rough, fine) < 1e-3
    assert rough.error <= 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bandwidth", [None, 4.0])
def test_krylov_and_solve_ivp_agree(method, bandwidth):
    device = anderson(-1, 3, (0.6, 0.4), 0.2, bandwidth, dyn.Pulse(0.2, 3, 1.2))
    jumped, stepped = (
        dyn.evolve(device, TIMES, method, integrator=x) for x in ("auto", "solve_ivp")
    )
    assert distance(jumped, stepped) < 2e-4


@pytest.mark.parametrize("method", [*METHODS, "exact"])
def test_a_common_shift_in_time_changes_nothing(method):
    def device(shift):
        sites = {"a": {"energy": shift + 0.3}, "b": {"energy": shift - 0.4}}
        bond = {"between": ["a", "b"], "hopping": 0.5, "phase": 0.7, "U": 2 * (method != "exact")}
        lead = {"kT": 0.4, "mu": shift, "bandwidth": 3}
        leads = {"L": lead | {"gamma": {"a": 0.5, "b": 0.1}}, "R": lead | {"gamma": {"b": 0.4}}}
        return dyn.site_device(sites, leads, [bond], bias=dyn.Step(0, 2))

    shift = dyn.Sine(1.0, 2.0, 3.0) + dyn.Step(0, -4, start=1.1)
    still, moved = (dyn.evolve(device(x), TIMES, method) for x in (0.0, shift))
    assert distance(moved, still) < 2e-4


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("method", [*METHODS, "exact"])
@pytest.mark.parametrize("bandwidth", [None, 3.0])
def test_the_energy_unit_does_not_matter(unit, method, bandwidth):
    def run(unit):
        bias = dyn.Step(0.5, 2) + dyn.Ramp(0, 1, 0.5 / unit, start=1 / unit)
        U = 2.0 * (method != "exact")
        device = double_dot(
            (0.3 * unit, -0.4 * unit),
            0.5 * unit,
            0,
            0.5 * unit,
            0.5 * unit,
            bandwidth and bandwidth * unit,
            bias * unit,
            U * unit,
            spin=False,
        )
        return dyn.evolve(device, TIMES / unit, method, tolerance=1e-3)

    plain, scaled = run(1.0), run(unit)
    assert stacked(scaled.current) / unit == pytest.approx(stacked(plain.current), abs=1e-4)
    assert stacked(scaled.occupation) == pytest.approx(stacked(plain.occupation), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_energy_unit_does_not_matter_for_qutip_operators(unit):
    plain, scaled = (dyn.steady_state(random_device(2, U=2, unit=x)) for x in (1.0, unit))
    assert scaled.current["L"] / unit == pytest.approx(plain.current["L"], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_turning_the_spin_axis_changes_nothing(method):
    """A field along x needs wider sectors than one along z."""
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_up, n_down = up.dag() * up, down.dag() * down
    spins = [n_up - n_down, up.dag() * down + down.dag() * up]
    leads = [
        dyn.Lead(name, [up, down], 0.5, 0.3, dyn.Step(0, mu), bandwidth=5)
        for name, mu in (("L", 1.5), ("R", -1.5))
    ]
    along_z, along_x = (
        dyn.evolve(
            dyn.Device(-n_up - n_down + 3 * n_up * n_down + 0.3 * spin, leads),
            TIMES,
            method,
            e_ops={"spin": spin},
        )
        for spin in spins
    )
    assert along_x.current["L"] == pytest.approx(along_z.current["L"], abs=1e-4)
    assert along_x.expect["spin"] == pytest.approx(along_z.expect["spin"], abs=2e-4)
