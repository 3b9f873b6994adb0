"""Every tone, spectrum, resonance and key of a device counts, or is refused."""

import math

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import expit

import dynamics as dyn
from dynamics.inputs import schema
from dynamics.propagation import by_harmonics

UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
N_UP, N_DOWN = UP.dag() * UP, DOWN.dag() * DOWN
FLIP = UP.dag() * DOWN + DOWN.dag() * UP


def qubit(tone, slow):
    """A pair of levels that are split by 20, and carry a current only if a photon mixes them."""
    detuning = math.sqrt(20**2 - 10**2)
    sites = {"a": {"energy": tone}, "b": {"energy": 0.0}}
    sites = {name: site | {"lever_arm": {"P": 1, name: 1}} for name, site in sites.items()}
    gates = {"P": slow, "a": detuning / 2, "b": -detuning / 2}
    leads = {name: {"gamma": {site: 0.02}, "kT": 0.3} for name, site in ("La", "Rb")}
    bonds = [{"between": ["a", "b"], "hopping": 5, "U": 200}]
    return dyn.site_device(sites, leads, bonds, gates=gates)


@pytest.fixture(scope="module")
def pumped():
    """The current that the weak tone drives by itself."""
    return dyn.periodic_state(qubit(dyn.Sine(0, 0.008, 20), 0.0), "born").mean_current["L"]


def test_a_weak_tone_beside_a_strong_one_still_drives_its_resonance(pumped):
    device = qubit(dyn.Sine(0, 0.008, 20), dyn.Sine(0, 1, 2))
    assert pumped > 1e-4
    assert dyn.periodic_state(device, "born").mean_current["L"] == pytest.approx(pumped, rel=1e-2)


@pytest.mark.slow
def test_so_does_one_inside_a_python_function(pumped):
    device = qubit(lambda t: 0.008 * math.sin(20 * t), lambda t: math.sin(2 / 13 * t))
    state = dyn.periodic_state(device, "born", period=13 * math.pi, tolerance=1e-2)
    assert state.mean_current["L"] == pytest.approx(pumped, rel=2e-2)


def test_the_equation_itself_shows_a_tone_that_was_overlooked(pumped, monkeypatch):
    counts = []

    def too_few(harmonics, resolves_phases):
        return 9

    def excess(harmonics, orbit):
        counts.append(len(orbit.states))
        return true_excess(harmonics, orbit)

    true_excess = by_harmonics.ByHarmonics._excess
    monkeypatch.setattr(by_harmonics.ByHarmonics, "_first_count", too_few)
    monkeypatch.setattr(by_harmonics.ByHarmonics, "_excess", excess)
    monkeypatch.setattr(by_harmonics, "tail", lambda *_: 0.0)
    monkeypatch.setattr(by_harmonics, "truncation_error", lambda *_: 0.0)
    state = dyn.periodic_state(qubit(dyn.Sine(0, 0.008, 20), dyn.Sine(0, 0.1, 2)), "born")
    assert counts[0] == 9
    assert state.mean_current["L"] == pytest.approx(pumped, rel=1e-2)


@pytest.mark.parametrize(("method", "tolerance"), [("born", 1e-4), ("born", 1e-2), ("exact", 1e-3)])
def test_no_current_flows_through_a_barrier_at_the_instant_it_closes(method, tolerance):
    leads = {
        name: {"gamma": {"d": dyn.Sine(0.5, 0.5, 1, phase=phase)}, "kT": 0.2, "bandwidth": 5}
        for name, phase in (("L", 0), ("R", 2))
    }
    pump = dyn.site_device({"d": {"energy": dyn.Sine(0, 1, 1, phase=1)}}, leads)
    cycle = dyn.periodic_state(pump, method, points=97, tolerance=tolerance)
    assert abs(cycle.current["L"][72]) <= cycle.uncertainty["current"]["L"][72]
    run = dyn.evolve(pump, 3 * math.tau + cycle.times, method, "empty", tolerance=tolerance / 10)
    peak = np.abs(run.current["L"]).max()
    assert cycle.current["L"] == pytest.approx(run.current["L"], abs=tolerance * peak)


def test_the_noise_of_exact_finds_a_level_outside_a_narrow_band():
    leads = {name: {"gamma": {"d": 0.2}, "kT": 1, "bandwidth": 0.05} for name in "LR"}
    level = dyn.site_device({"d": {"energy": 4}}, leads, bias=1)

    def integrand(omega):
        self_energies = 0.2 * 0.05 / 2 / (omega - np.array([0.5, -0.5]) + 0.05j)
        T = 4 * self_energies.imag.prod() / abs(omega - 4 - self_energies.sum()) ** 2
        left, right = expit(0.5 - omega), expit(-0.5 - omega)
        thermal = left * (1 - left) + right * (1 - right)
        return (T * thermal + T * (1 - T) * (left - right) ** 2) / math.pi

    cuts = [-0.5, 0.5, *(4.002535 + np.outer([-1, 1], np.geomspace(1e-5, 1, 6)).ravel())]
    landauer = quad(integrand, -40, 40, points=cuts, limit=1000, epsabs=0, epsrel=1e-8)[0]
    assert dyn.noise(level, [0], "exact").S["L", "L"] == pytest.approx([landauer], rel=1e-4)
    assert 2 * dyn.cumulants(level, "exact")["L"][1] == pytest.approx(landauer, rel=1e-4)


def ohmic(w, strength=0.05):
    return strength * w / -math.expm1(-w / 0.5) if w else strength / 2


TABLE = np.linspace(-5, 5, 1000)
SPECTRA = {
    "of w": lambda: lambda w: ohmic(w),
    "of t and w": lambda: lambda t, w: ohmic(w),
    "with a default w": lambda: lambda t, w=0: ohmic(w),
    "with an argument": lambda: lambda t, w, strength: ohmic(w, strength),
    "as text": lambda: "strength * (w > 0) + 0.01",
    "tabulated": lambda: qutip.coefficient(np.vectorize(ohmic)(TABLE), tlist=TABLE),
    "as a coefficient": lambda: qutip.coefficient(lambda t, w: ohmic(w), args={"w": 0}),
    "as an environment": lambda: qutip.OhmicEnvironment(0.5, 0.05, 10, 1),
}


@pytest.mark.filterwarnings("ignore:.*(cython|compil)")
@pytest.mark.parametrize("form", SPECTRA)
def test_each_form_of_a_spectrum_means_what_it_does_to_brmesolve(form):
    H = N_UP - N_DOWN
    start = UP.dag() * qutip.basis([2, 2], [0, 0])
    a_ops = [(FLIP, SPECTRA[form]())]
    args = {"strength": 0.08}
    theirs = qutip.brmesolve(H, start, [0, 20], a_ops, e_ops=[N_UP], args=args).expect[0]
    device = dyn.Device(H, [], {"up": UP, "down": DOWN}, a_ops=a_ops, args=args)
    ours = dyn.evolve(device, [0, 20], "born", start).occupation["up"]
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert ours[-1] < 0.9


@pytest.mark.parametrize(
    "spectrum",
    [
        lambda: "w > exp(-t)",
        lambda: lambda t: 0.1 * t,
        lambda: lambda t, w: ohmic(w) * (3 < t < 3.01),
        lambda: lambda t, w: ohmic(w) * np.exp(-t),
        lambda: qutip.coefficient(lambda t, w: ohmic(w) * (t > 5), args={"w": 0}),
        lambda: qutip.coefficient(TABLE**2, tlist=TABLE) * qutip.coefficient(lambda t: 2.0),
    ],
)
def test_a_spectrum_that_depends_on_time_is_refused(spectrum):
    with pytest.raises(dyn.InputError, match="depends on the time"):
        dyn.Device(N_UP, [], a_ops=[(FLIP, spectrum())])


def test_the_remedy_for_that_switches_a_bath_on():
    a_ops = [([FLIP, dyn.Step(0, 0.5, start=5)], lambda w: 0.4 * (w > 0))]
    run = dyn.evolve(dyn.Device(N_UP, [], a_ops=a_ops), [5, 15], initial=["0"])
    assert run.occupation["0"] == pytest.approx([1, math.exp(-1)], abs=1e-4)


def relaxing_spin(z, cutoff=10, switched=1, operators=(UP, DOWN), waveform=dyn.Ramp):
    field = waveform(0, z, 1)
    H = [-3 * (N_UP + N_DOWN) + 9 * N_UP * N_DOWN, [N_UP - N_DOWN, field]]
    bath = [FLIP, dyn.Step(1, switched, 2)], qutip.OhmicEnvironment(0.1, 0.05, cutoff, 1)
    lead = dyn.Lead("L", list(operators), [0.01, 0.5], 2.0)
    return dyn.Device(H, [lead], {"up": UP, "down": DOWN}, a_ops=[bath])


@pytest.mark.parametrize(
    ("shared", "change"),
    [
        ({}, {"cutoff": 0.3}),
        ({"waveform": dyn.Step}, {"cutoff": 0.3}),
        ({}, {"switched": 0.1}),
        ({}, {"operators": (DOWN, UP)}),
    ],
)
def test_a_checkpoint_never_gives_the_points_of_another_device(shared, change, tmp_path):
    def swept(keys, **options):
        def device(z):
            return relaxing_spin(z, **keys)

        result = dyn.sweep(device, {"z": [1.0]}, "born", [0, 10], ["up"], workers=1, **options)
        return result.occupation["up"][0, -1]

    earlier = swept(shared, checkpoint=tmp_path / "points")
    later = swept(shared | change, checkpoint=tmp_path / "points")
    assert later == swept(shared | change)
    assert abs(later - earlier) > 1e-3


DEVICE = """
units = "meV"
spin = true
bias = 0.6
gates.P = 3.0
sites.a = { energy = 0.1, U = 1.0, field = 2.0, lever_arm = { P = 0.1 } }
sites.b = { energy = 0.1 }
bonds = [{ between = ["a", "b"], hopping = 0.2 }]
leads.L = { gamma = { a = 0.1, b = 0.05 }, kT = 0.2, coherence = 0.5, bandwidth = 3 }
leads.R = { gamma = { a = 0.03, b = 0.1 }, kT = 0.2, polarization = -0.4, bandwidth = 3 }
"""
DISSIPATION = {
    "sites.a.dephasing": 0.02,
    "sites.a.spin_flip": 0.02,
    "baths": {"phonons": {"spin": {"a": 1}, "rate": 0.05, "at": 0.3, "kT": 0.1}},
}
# Every key that a drive can move, with its value. Many are left at their defaults in the file.
KEYS = {
    "bias": 0.6,
    "gates.P": 3.0,
    "sites.a.energy": 0.1,
    "sites.a.U": 1.0,
    "sites.b.U": 0.0,
    "sites.b.zeeman": 0.0,
    "sites.a.field": 2.0,
    "sites.b.field": 0.0,
    "sites.a.g": 2.0,
    "sites.a.lever_arm.P": 0.1,
    "sites.b.lever_arm.P": 0.0,
    "bonds.0.hopping": 0.2,
    "bonds.0.phase": 0.0,
    "bonds.0.U": 0.0,
    "leads.L.gamma.b": 0.05,
    "leads.L.mu": 0.0,
    "leads.R.bias_share": -0.5,
    "leads.L.polarization": 0.0,
    "leads.R.polarization": -0.4,
    "leads.L.coherence": 0.5,
    "sites.a.dephasing": 0.02,
    "sites.a.spin_flip": 0.02,
    "baths.phonons.spin.a": 1.0,
    "baths.phonons.spin.b": 0.0,
    "baths.phonons.rate": 0.05,
    "baths.phonons.at": 0.3,
    "baths.phonons.kT": 0.1,
    "baths.phonons.exponent": 1.0,
}


@pytest.fixture
def device_with(tmp_path):
    (tmp_path / "pair.toml").write_text(DEVICE, "utf-8")
    return lambda values: dyn.read_run_file(tmp_path / "pair.toml", values).device


def assert_slope(device, key, upper, lower, step, method="born", tolerance=1e-7):
    response = dyn.admittance(device, [0], method, drive=key, tolerance=tolerance)
    above, below = (dyn.steady_state(x, method, tolerance=tolerance) for x in (upper, lower))
    for quantity in ("current", "occupation"):
        ours = np.ravel(list(getattr(response, quantity).values()))
        ends = [np.array(list(getattr(x, quantity).values())) for x in (above, below)]
        slopes = (ends[0] - ends[1]) / (2 * step)
        assert np.abs(slopes).max() > 1e-6
        assert ours == pytest.approx(slopes, abs=max(1e-3, 3 * tolerance) * np.abs(slopes).max())


def test_those_keys_are_all_that_can_move():
    fixed = {"between", "bandwidth", "band", "band_centre", "charge"}
    every = {*schema.SITE, *schema.BOND, *schema.LEAD, *schema.BATH}
    assert every - fixed <= {part for key in KEYS for part in key.split(".")}


@pytest.mark.parametrize("key", KEYS)
def test_the_response_to_every_key_at_zero_frequency_is_its_finite_difference(key, device_with):
    base = DISSIPATION if key in DISSIPATION or key.startswith("baths") else {}
    upper, lower = (device_with(base | {key: KEYS[key] + step}) for step in (2e-4, -2e-4))
    assert_slope(device_with(base), key, upper, lower, 2e-4)


def test_a_component_of_a_field_that_is_one_number_can_be_driven(device_with):
    upper, lower = (device_with({"sites.a.field": 2 + step}) for step in (1e-3, -1e-3))
    assert_slope(device_with({}), "sites.a.field.2", upper, lower, 1e-3)
    across = dyn.admittance(device_with({}), [0.2], "born", drive="sites.a.field.0")
    assert abs(across.current["L"][0]) < 1e-9


@pytest.mark.parametrize(("method", "tolerance"), [("scba", 1e-6), ("converged", 1e-2)])
def test_the_response_to_a_polarization_of_zero_is_smooth(method, tolerance):
    def valve(polarization):
        leads = {
            name: {"gamma": {"dot": 0.5}, "kT": 0.3, "bandwidth": 5, "polarization": p}
            for name, p in (("L", polarization), ("R", 0.5))
        }
        sites = {"dot": {"energy": -1, "U": 3, "zeeman": 0.3}}
        return dyn.site_device(sites, leads, spin=True, bias=1)

    step = 5 * tolerance + 1e-3
    key = "leads.L.polarization"
    assert_slope(valve(0), key, valve(step), valve(-step), step, method, tolerance)


def test_so_is_dIdV_where_the_bias_moves_a_polarization_through_zero():
    def valve(bias):
        leads = {"L": {"polarization": bias - 1}, "R": {"polarization": 0.5}}
        leads = {name: lead | {"gamma": {"d": 0.5}, "kT": 0.3} for name, lead in leads.items()}
        return dyn.site_device({"d": {"energy": -1, "U": 3}}, leads, spin=True, bias=bias)

    curve = dyn.sweep(valve, {"bias": [0.99, 1, 1.01]}, workers=1, tolerance=1e-6)
    assert curve.dIdV["L"][1] == pytest.approx(np.ptp(curve.current["L"]) / 0.02, rel=1e-3)


@pytest.mark.parametrize("key", ["leads.R.coherence", "sites.a.dephasing"])
def test_a_key_at_the_end_of_its_range_is_refused_with_a_remedy_that_works(key, device_with):
    with pytest.raises(dyn.InputError, match="cannot oscillate about that"):
        dyn.admittance(device_with({}), [0], "born", drive=key)
    value = 0.99 if "coherence" in key else 0.01
    upper, lower = (device_with({key: value + step}) for step in (1e-4, -1e-4))
    assert_slope(device_with({key: value}), key, upper, lower, 1e-4)
