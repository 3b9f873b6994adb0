"""A feature far narrower than any even scan survives every route into a device."""

import math
import pickle

import numpy as np
import pytest
import qutip
from scipy.interpolate import interp1d

import dynamics as dyn
from dynamics.device.device import waveforms_of

A, B = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
N, FORTH = A.dag() * A, A.dag() * B
HOP = FORTH + FORTH.dag()
START, WIDTH, END = 499.003, 0.004, 1000.0
HEIGHT, MIDDLE = np.pi / 2 / WIDTH, START + WIDTH / 2
PULSE = dyn.Pulse(0, HEIGHT, WIDTH, START)
KNOTS, PEAK = np.array([0, START, MIDDLE, START + WIDTH, END]), np.array([0, 0, 2 * HEIGHT, 0, 0])
TABLE = dyn.Table(KNOTS, PEAK)


def gaussian(t, centre=MIDDLE):
    return (
        8 * HEIGHT / math.sqrt(math.pi) * math.exp(-(min(abs(8 * (t - centre) / WIDTH), 30) ** 2))
    )


# Each has the area π/2.
ROUTES = {
    "list": lambda: [0 * N, [HOP, PULSE]],
    "QobjEvo": lambda: qutip.QobjEvo([HOP, TABLE]),
    "coefficient": lambda: HOP * qutip.coefficient(PULSE),
    "sum": lambda: [[HOP, 0.25 * PULSE + TABLE / 4], [HOP, PULSE / 2]],
    "product": lambda: HOP * (qutip.coefficient(PULSE) * qutip.coefficient(dyn.Step(0, 1, 3))),
    "conjugate": lambda: (half := qutip.QobjEvo([1j * FORTH, TABLE])) + half.dag(),
    "array": lambda: qutip.QobjEvo([HOP, PEAK], tlist=KNOTS, order=1),
    "steps": lambda: qutip.QobjEvo([HOP, np.array([0, 1, 1, 0, 0]) * HEIGHT], tlist=KNOTS, order=0),
    "edges": lambda: [HOP, dyn.Function(lambda t: PULSE(float(t)), [START, START + WIDTH])],
    "wrapped": lambda: [HOP, lambda t: 2 * PULSE(2 * (t - 100))],
    "wrapped table": lambda: [HOP, lambda t: TABLE(t - 100)],
    "branch": lambda: [HOP, lambda t: HEIGHT if START <= t < START + WIDTH else 0.0],
    "heaviside": lambda: [HOP, lambda t: HEIGHT * np.heaviside(WIDTH / 2 - np.abs(t - MIDDLE), 0)],
    "gaussian": lambda: [HOP, gaussian],
    "string": lambda: [HOP, f"{HEIGHT} * (abs(t - {MIDDLE}) < {WIDTH / 2})"],
    "matrix function": lambda: lambda t: HOP * PULSE(t),
}


def leads(**changes):
    left = dyn.Lead(**{"name": "L", "operators": A, "gamma": 1e-4, "kT": 0.1, "mu": 5} | changes)
    return [left, dyn.Lead("R", B, 1e-4, kT=0.1, mu=-5)]


@pytest.mark.filterwarnings("ignore:.*cython")
@pytest.mark.parametrize("route", ROUTES)
def test_a_short_pi_pulse_moves_the_electron(route, monkeypatch):
    monkeypatch.setattr(dyn.Function, "scan_points", 2001)
    device = dyn.Device(ROUTES[route](), leads(), {"a": A, "b": B})
    moved = {"wrapped": START / 2 + 100, "wrapped table": START + 100}.get(route, START)
    filled = dyn.evolve(device, [0, END], "markov", tolerance=1e-3).occupation["b"][-1]
    assert filled == pytest.approx(math.exp(-1e-4 * (END - moved)), abs=1e-3)


def resolves_the_pulse(device):
    motions = [m for x in waveforms_of(device) for m in x.motions(np.array([0, END]))]
    near = [m for m in motions if m.start - WIDTH <= MIDDLE <= m.stop + WIDTH]
    return any(min(m.stop - m.start, m.max_step) <= WIDTH for m in near)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dyn.Device(N, leads(), c_ops=[[N, PULSE]]),
        lambda: dyn.Device(N, leads(mu=qutip.coefficient(PULSE))),
        lambda: dyn.Device(N, leads(mu=qutip.coefficient(PEAK, tlist=KNOTS, order=1))),
        lambda: dyn.Device(N, leads(gamma=interp1d(KNOTS, PEAK, fill_value="extrapolate"))),
        lambda: dyn.site_device({"a": {"energy": gaussian}}, {"L": {"gamma": {"a": 1}, "kT": 1}}),
    ],
)
def test_leads_sites_and_jump_operators_keep_edges(build, monkeypatch):
    monkeypatch.setattr(dyn.Function, "scan_points", 2001)
    assert resolves_the_pulse(build())


def test_no_step_passes_over_a_sample_of_a_spline():
    times = np.append(np.linspace(0, 400, 41), START + WIDTH * np.arange(-9, 10))
    H = qutip.QobjEvo([HOP, 1.0 * (times == START)], tlist=times)
    (samples,) = waveforms_of(dyn.Device(H, leads()))[:1]
    (step,) = (m.max_step for m in samples.motions(times) if m.start < START < m.stop)
    assert step == pytest.approx(WIDTH)


def test_every_pulse_of_a_train_in_a_lambda_is_found():
    train = dyn.Function(lambda t: float(3.3 <= t % 10 < 3.3001))
    jumps = [motion.start for motion in train.motions(np.array([0, END]))]
    assert jumps == pytest.approx((np.arange(100)[:, None] * 10 + [3.3, 3.3001]).ravel(), abs=1e-9)


def test_a_smooth_function_stays_one_stretch():
    (motion,) = dyn.Function(lambda t: np.sin(2 * (t - 3))).motions(np.array([0, 10.0]))
    assert motion[:2] == (0, 10)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("drive", [lambda t, w: w * t, lambda t, args: args["w"] * t])
def test_args_come_with_the_device_or_later(drive):
    device = dyn.Device([N, drive], leads(), args={"w": 2})
    assert (device.H(3), device.with_args({"w": 5}).H(3), device.H(1)) == (6 * N, 15 * N, 2 * N)
    waiting = dyn.Device([N, drive], leads())
    assert waiting.with_args({"w": 4}).H(1) == 4 * N
    with pytest.raises(dyn.InputError, match="args="):
        waiting.H(1)


@pytest.mark.parametrize("drive", [lambda t, w: w, lambda t, w=9: w, lambda t, args: args["w"]])
def test_args_reach_the_leads(drive):
    device = dyn.Device(N, leads(gamma=drive, mu=dyn.Function(drive) / 2), args={"w": 4})
    for lead, w in ((device.with_args({"w": 16}).leads[0], 16), (device.leads[0], 4)):
        assert (lead.mu(1), lead.channels(1)[0, 0] ** 2) == (w / 2, w)


def test_driven_terms_add_up_to_the_hamiltonian():
    sine = dyn.Sine(0.2, 1, 2, phase=0.3)
    sites = {"a": {"energy": 1 - sine, "U": 2, "zeeman": TABLE}, "b": {"energy": sine}}
    bond = {"between": ["a", "b"], "hopping": 0.5, "phase": 1}
    for device in (
        dyn.site_device(sites, {"L": {"gamma": {"a": 1}, "kT": 1}}, [bond], spin=True),
        pickle.loads(pickle.dumps(dyn.Device([N, [HOP, 2 + sine], [N, TABLE]], leads()))),
    ):
        terms = device.hamiltonian.driven_terms()
        assert len(terms) == 3
        total = sum(waveform(MIDDLE) * matrix for waveform, matrix in terms)
        assert total == pytest.approx(device.H(MIDDLE).full())
