from itertools import product

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import dynamics as dyn
from dynamics.device.dissipation import PowerLaw
from tests.support import random_hermitian, stacked

A, B = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
DETUNING, HOP = A.dag() * A - B.dag() * B, A.dag() * B + B.dag() * A
METHODS = ["markov", "born", "scba", "heom2", "heom3", "converged"]


def slow_but(quick, methods):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x != quick)) for x in methods]


def ohmic(rate, kT):
    def spectrum(w):
        return rate * (w / -np.expm1(-w / kT) if w else kT)

    return spectrum


def uncoupled(H, a_ops, c_ops=None):
    return dyn.Device(H, [dyn.Lead("L", A, 0, 1)], {"a": A, "b": B}, c_ops, a_ops=a_ops)


def double_dot(detuning, rate=0.05, bias=12.0, bath_kT=0.3, kT=0.3, gamma=0.1, **keys):
    return dyn.site_device(
        {"a": {"energy": detuning}, "b": {"energy": 0}},
        {
            "L": {"gamma": {"a": gamma}, "kT": kT, **keys},
            "R": {"gamma": {"b": gamma}, "kT": kT, **keys},
        },
        [{"between": ["a", "b"], "hopping": 0.2}],
        bias=bias,
        baths={"phonons": {"charge": {"a": 1, "b": -1}, "rate": rate, "at": 1, "kT": bath_kT}},
    )


def lindblad_by_hand(H, X, spectrum):
    energies, states = H.eigenstates()
    pairs = product(zip(energies, states, strict=True), repeat=2)
    return sum(
        np.sqrt(spectrum(round(f - e, 12))) * X.matrix_element(m, n) * m * n.dag()
        for (e, m), (f, n) in pairs
    )


@given(st.floats(0.01, 30), st.floats(0.1, 5), st.floats(0, 5))
def test_a_power_law_obeys_detailed_balance(omega, kT, exponent):
    down, up = PowerLaw(2.0, 3.0, kT, exponent)(np.array([omega, -omega]))
    bosons = 1 / np.expm1(omega / kT)
    assert down == pytest.approx(2 * (omega / 3) ** exponent * (bosons + 1))
    assert up == pytest.approx(down * np.exp(-omega / kT), rel=1e-9, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_uncoupled_leads_give_bloch_redfield(method):
    H, times = 2 * DETUNING + 1.5 * HOP, np.linspace(0, 100, 21)
    a_ops = [(DETUNING, qutip.OhmicEnvironment(2.0, 0.004, 50, 1))]
    start = A.dag() * qutip.basis([2, 2], [0, 0])
    options = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 10**6}
    theirs = qutip.brmesolve(H, start, times, a_ops, e_ops=[A.dag() * A], options=options)
    ours = dyn.evolve(uncoupled(H, a_ops), times, method, ["a"])
    assert ours.occupation["a"] == pytest.approx(theirs.expect[0], abs=2e-3)
    assert ours.occupation["a"][-1] < 0.5


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_weak_bath_relaxes_to_the_state_of_gibbs(seed):
    rng = np.random.default_rng(seed)
    h, x = random_hermitian(rng, 2), random_hermitian(rng, 2)
    H, X = (
        sum(m[i, j] * a.dag() * b for i, a in enumerate([A, B]) for j, b in enumerate([A, B]))
        for m in (h, x)
    )
    found = dyn.evolve(uncoupled(H, [(X, ohmic(1e-6, 0.7))]), [0, 1e10], "markov", ["a"])
    gibbs = qutip.Qobj(-h / 0.7).expm()
    assert found.occupation["a"][-1] == pytest.approx(gibbs[0, 0].real / gibbs.tr().real, abs=1e-4)


@pytest.mark.parametrize("method", slow_but("born", METHODS))
def test_a_bath_follows_a_moving_hamiltonian(method):
    ramp, spectrum, times = dyn.Ramp(2, -2, 8), ohmic(0.1, 0.5), np.linspace(0, 12, 13)
    H = qutip.QobjEvo([0.6 * HOP, [DETUNING, lambda t: ramp(t)]])
    jump = qutip.QobjEvo(lambda t: lindblad_by_hand(H(t), DETUNING, spectrum))
    start = A.dag() * qutip.basis([2, 2], [0, 0])
    theirs = qutip.mesolve(H, start, times, [jump], e_ops=[A.dag() * A])
    device = uncoupled([0.6 * HOP, [DETUNING, ramp]], [(DETUNING, spectrum)])
    ours = dyn.evolve(device, times, method, ["a"], tolerance=1e-4)
    assert ours.occupation["a"] == pytest.approx(theirs.expect[0], abs=1e-4)


@pytest.mark.parametrize("method", slow_but("scba", METHODS))
def test_every_question_sees_the_jump_operator_of_a_bath(method):
    H, spectrum = 0.7 * DETUNING + 0.4 * HOP + A.dag() * A * B.dag() * B, ohmic(0.2, 0.3)
    bias = dyn.Step(0.5, 1.5)
    leads = [
        dyn.Lead(n, a, 0.2, 1, s * bias, bandwidth=4) for n, a, s in [("L", A, 1), ("R", B, -1)]
    ]
    devices = [
        dyn.Device(H, leads, a_ops=[(DETUNING, spectrum)]),
        dyn.Device(H, leads, c_ops=[lindblad_by_hand(H, DETUNING, spectrum)]),
    ]
    for ask in (
        lambda x: dyn.steady_state(x, method).current["L"],
        lambda x: dyn.evolve(x, [0, 1, 2], method).current["L"],
        lambda x: dyn.cumulants(x, method).cumulants["L"],
        lambda x: dyn.noise(x, [0, 1], method).S["L", "L"],
        lambda x: dyn.admittance(x, [0, 1], method).current["L"],
        lambda x: dyn.laplace(x, [1.0], method).current["L"],
    ):
        assert ask(devices[0]) == pytest.approx(ask(devices[1]), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_response_to_a_level_moves_the_bath_too(method):
    def dot(detuning):
        return double_dot(detuning, rate=0.3, bias=3, kT=1, bandwidth=5)

    omega, step = 0.8, 0.01
    response = dyn.admittance(dot(0.5), [0, omega], method, drive="sites.a.energy").current["L"]
    above, below = (dyn.steady_state(dot(0.5 + x), method).current["L"] for x in (step, -step))
    assert response[0] == pytest.approx((above - below) / (2 * step), rel=0.02)
    cycle = dyn.periodic_state(dot(dyn.Sine(0.5, step, omega, phase=np.pi / 2)), method, 17)
    first = 2 * np.mean((cycle.current["L"] * np.exp(1j * omega * cycle.times))[:-1]) / step
    assert response[1] == pytest.approx(first, rel=0.02)


@pytest.mark.parametrize("method", slow_but("born", ["markov", "born", "heom2", "converged"]))
def test_a_periodic_state_is_where_a_run_ends(method):
    device = double_dot(dyn.Sine(0.3, 1, 2), rate=0.2, bias=2, kT=1, gamma=1, bandwidth=5)
    cycle = dyn.periodic_state(device, method, 5)
    run = dyn.evolve(device, cycle.times + 8 * cycle.period, method)
    assert stacked(run.current) == pytest.approx(stacked(cycle.current), abs=1e-3)


@pytest.mark.parametrize("method", ["markov", "born", "heom2"])
def test_phonons_assist_the_current_on_one_side_only(method):
    def gain(detuning):
        with_bath, without = (
            dyn.steady_state(double_dot(detuning, x, bath_kT=0), method) for x in (0.2, 0)
        )
        return with_bath.current["L"] / without.current["L"]

    assert gain(2) > 5 and abs(gain(-2) - 1) < 0.35


@pytest.mark.parametrize("method", ["markov", "born", "heom2", "converged"])
def test_the_first_law_counts_the_heat_of_a_bath(method):
    device = double_dot(2, 0.2, bias=6, kT=1, bath_kT=0, gamma=0.01, bandwidth=10)
    state = dyn.steady_state(device, method, observe=["heat"], tolerance=1e-3)
    lost = sum(state.heat.values()) + 6 * state.current["L"]
    H, (a, b) = device.H(), device.orbitals.values()
    jump = lindblad_by_hand(H, a.dag() * a - b.dag() * b, lambda w: 0.2 * max(w, 0))
    emitted = -qutip.expect(H, qutip.lindblad_dissipator(jump)(state.state)).real
    assert lost == pytest.approx(emitted, rel=0.01)  # a share of order Γ goes through the coupling
    assert abs(state.energy_balance) < 1e-3 and not state.warnings


def test_a_spin_relaxes_at_the_rate_of_its_splitting():
    device = dyn.site_device(
        {"dot": {"energy": -1, "U": 3, "field": 2}},
        {"L": {"gamma": {"dot": 0}, "kT": "1 K"}},
        spin=True,
        units="meV",
        baths={
            "t1": {"spin": {"dot": 1}, "rate": "1e3 1/s", "at": 0.1, "exponent": 5, "kT": "1 K"}
        },
    )
    splitting, kT, times = 4 * 0.05788381798, 0.08617333262, np.linspace(0, 4e7, 5)
    rate = 1e-9 * (splitting / 0.1) ** 5 / np.tanh(splitting / 2 / kT)
    final = 1 / (1 + np.exp(splitting / kT))
    found = dyn.evolve(device, times, "markov", ["dot_up"]).occupation["dot_up"]
    assert found == pytest.approx(final + (1 - final) * np.exp(-rate * times), abs=1e-6)


def test_a_continued_run_with_a_bath_is_the_whole_run():
    def dot(detuning):
        return double_dot(detuning, 0.2, bias=2, kT=1, gamma=0.5, bandwidth=5)

    first = dyn.evolve(dot(dyn.Ramp(1, 0, 1)), [0, 1], "converged")
    second = dyn.evolve(dot(-1), [1, 2], "converged", first)
    whole = dyn.evolve(dot(dyn.Ramp(1, 0, 1) + dyn.Step(0, -1, 1)), [0, 1, 2], "converged")
    assert second.current["L"][-1] == pytest.approx(whole.current["L"][-1], rel=0.01)


def test_a_sweep_over_a_bath_gives_its_single_points():
    rates = [0, 0.1, 0.2]
    found = dyn.sweep(double_dot(2), {"baths.phonons.rate": rates}, "born")
    single = [dyn.steady_state(double_dot(2, x), "born").current["L"] for x in rates]
    assert found.current["L"] == pytest.approx(single, rel=1e-4)


def test_a_current_that_a_bath_drives_at_zero_bias_is_noted():
    state = dyn.steady_state(double_dot(1, 0.2, bias=0, bath_kT=3), "born")
    assert any("baths drive a current" in note for note in state.notes)
    assert not state.warnings


@pytest.mark.parametrize(
    ("a_ops", "message"),
    [
        ([(A + A.dag(), ohmic(1, 1))], "parity"),
        ([(A.dag() * B, ohmic(1, 1))], "Hermitian"),
        ([(HOP, lambda w: -1)], "must not be negative"),
        ([(HOP, lambda w: 1j)], "one real number"),
        ([(HOP, qutip.OhmicEnvironment(-1, 1, 1, 1))], "negative temperature"),
        ([(HOP, 0.3)], "function of ω"),
        ([HOP], "list of pairs"),
    ],
)
def test_bad_a_ops_are_refused(a_ops, message):
    with pytest.raises(dyn.InputError, match=message):
        uncoupled(DETUNING, a_ops)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": -1}, "baths.b.rate"),
        ({"kT": -1}, "baths.b.kT"),
        ({"at": 0}, "baths.b.at"),
        ({"spin": {"dot": 1}}, "either charge or spin"),
        ({"charge": {"dto": 1}}, "dot"),
        ({"exponent": 0.5}, "exponent of 1 or more"),
    ],
)
def test_bad_baths_are_refused(keys, message):
    bath = {"charge": {"dot": 1}, "rate": 1, "at": 1, "kT": 1} | keys
    with pytest.raises(dyn.InputError, match=message):
        leads = {"L": {"gamma": {"dot": 1}, "kT": 1}}
        dyn.steady_state(dyn.site_device({"dot": {"energy": 0}}, leads, baths={"b": bath}))


def test_exact_refuses_a_bath():
    with pytest.raises(dyn.InputError, match="baths"):
        dyn.steady_state(double_dot(1), "exact")
