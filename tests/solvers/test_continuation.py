"""A run that is cut and continued equals the unbroken one, whatever changes at the cut."""

import itertools

import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.device.schedule import smoothed
from dynamics.progress import Progress
from models import anderson, vibrating_molecule
from tests.support import ROOT, stacked

FIRST, SECOND = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
N_FIRST, N_SECOND = FIRST.dag() * FIRST, SECOND.dag() * SECOND
HOP = FIRST.dag() * SECOND + SECOND.dag() * FIRST
KT = 0.5
TOLERANCES = {"heom3": 1e-3, "converged": 1e-2}


def random_leg(rng, method):
    """The parameters between two cuts. Each coupling can also be exactly zero."""

    def sometimes_zero(low, high):
        return float(rng.uniform(low, high) * (rng.random() > 0.3))

    is_free = method == "exact"
    return {
        "energy": rng.uniform(-2, 1),
        "splitting": sometimes_zero(-0.5, 0.5),
        "U": 0.0 if is_free else sometimes_zero(1, 3),
        "hopping": sometimes_zero(0.3, 1),
        "dephasing": 0.0 if is_free or rng.random() > 0.25 else rng.uniform(0.05, 0.2),
        "bias": rng.uniform(-3, 3),
        "left": sometimes_zero(0.2, 0.5),
        "right": rng.uniform(0.2, 0.5),
        "polarization": float(rng.choice([-1, -0.5, 0, 0, 0.5, 1])),
    }


def stepped(legs, cuts, value):
    """The waveform that has `value(leg)` during each leg."""
    levels = [value(leg) for leg in legs]
    changes = zip(np.diff(levels), cuts, strict=True)
    return sum((dyn.Step(0, change, cut) for change, cut in changes), dyn.Step(*levels[:1] * 2))


def widths(leg):
    return leg["left"] * (1 + leg["polarization"]), leg["left"] * (1 - leg["polarization"])


def leg_device(leg, drive, bandwidth, coherence):
    """With a constant matrix for the left lead, whose factors change their order and number."""
    H = (
        leg["energy"] * (N_FIRST + N_SECOND)
        + leg["splitting"] * (N_FIRST - N_SECOND)
        + leg["U"] * N_FIRST * N_SECOND
        + leg["hopping"] * HOP
    )
    roots = np.sqrt(widths(leg))
    left = np.outer(roots, roots) * [[1, coherence], [coherence, 1]]
    leads = [
        dyn.Lead("L", [FIRST, SECOND], left, KT, leg["bias"] + drive, bandwidth=bandwidth),
        dyn.Lead("R", [FIRST, SECOND], leg["right"], KT, bandwidth=bandwidth),
    ]
    c_ops = [np.sqrt(leg["dephasing"]) * N_FIRST]
    return dyn.Device(H, leads, {"up": FIRST, "down": SECOND}, c_ops)


def whole_device(legs, cuts, drive, bandwidth, coherence):
    def following(key):
        return stepped(legs, cuts, lambda leg: leg[key])

    def piecewise(value):
        """Differences of widths would not add up to exactly zero."""
        levels = [value(leg) for leg in legs]
        edges = itertools.pairwise([0, *cuts, 100])
        pulses = [
            dyn.Pulse(0, level, stop - start, start)
            for level, (start, stop) in zip(levels, edges, strict=True)
        ]
        return sum(pulses, dyn.Step(levels[0], 0))

    H = [
        [N_FIRST + N_SECOND, following("energy")],
        [N_FIRST - N_SECOND, following("splitting")],
        [HOP, following("hopping")],
    ]
    if any(leg["U"] for leg in legs):
        H.append([N_FIRST * N_SECOND, following("U")])
    modulation = [piecewise(lambda leg, n=n: widths(leg)[n]) for n in (0, 1)]
    leads = [
        dyn.Lead(
            "L",
            [FIRST, SECOND],
            [[1, coherence], [coherence, 1]],
            KT,
            following("bias") + drive,
            bandwidth=bandwidth,
            modulation=modulation,
        ),
        dyn.Lead("R", [FIRST, SECOND], following("right"), KT, bandwidth=bandwidth),
    ]
    c_ops = []
    if any(leg["dephasing"] for leg in legs):
        c_ops = [[N_FIRST, piecewise(lambda leg: np.sqrt(leg["dephasing"]))]]
    return dyn.Device(H, leads, {"up": FIRST, "down": SECOND}, c_ops)


def assert_equal_within_their_errors(continued, whole, rows):
    for name in ("current", "occupation"):
        difference = np.abs(
            stacked(getattr(continued, name)) - stacked(getattr(whole, name))[:, rows]
        )
        allowed = stacked(continued.uncertainty[name]) + stacked(whole.uncertainty[name])[:, rows]
        assert (difference <= 2 * allowed + 1e-9).all(), (name, difference.max(), allowed.max())


def check_random_protocol(seed, method, folder):
    rng = np.random.default_rng(seed)
    cuts = np.sort(rng.uniform(0.2, 2.5, rng.integers(1, 3))).tolist()
    legs = [random_leg(rng, method) for _ in range(len(cuts) + 1)]
    if rng.random() < 0.2:
        legs[1] = legs[0]
    drive = [0.0, dyn.Ramp(0, 1, 1.5), dyn.Sine(0, 0.5, 3)][rng.integers(3)]
    shared = drive, [None, 4.0][rng.integers(2)], [0.0, 0.0, 1.0][rng.integers(3)]
    initial = ["steady", "empty", ["up"], ["down"]][rng.integers(4)]
    tolerance = TOLERANCES.get(method, 1e-4)
    times = [np.linspace(a, b, 4) for a, b in itertools.pairwise([0, *cuts, 3])]
    whole = dyn.evolve(
        whole_device(legs, cuts, *shared),
        np.unique(times),
        method,
        initial,
        tolerance=tolerance,
    )
    result = initial
    for number, (leg, own_times) in enumerate(zip(legs, times, strict=True)):
        result = dyn.evolve(
            leg_device(leg, *shared), own_times, method, result, tolerance=tolerance
        )
        if rng.random() < 0.3:
            result.save(folder / f"{number}.nc", force=True)
            result = dyn.load(folder / f"{number}.nc")
    assert_equal_within_their_errors(result, whole, slice(-4, None))


METHODS = ["markov", "born", "scba", "heom2", "exact", "heom3", "converged"]


@pytest.mark.parametrize("method", METHODS)
def test_random_protocols_can_be_cut_anywhere(method, tmp_path):
    for seed in range(1 if method in TOLERANCES else 3):
        check_random_protocol(10 * METHODS.index(method) + seed, method, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_many_random_protocols_can_be_cut_anywhere(method, tmp_path):
    for seed in range(100, 106 if method in TOLERANCES else 115):
        check_random_protocol(seed, method, tmp_path)


@pytest.mark.parametrize("filled", ["dot_up", "dot_down"])
def test_converged_keeps_a_start_that_breaks_the_symmetry_of_the_spins(filled):
    dot = anderson(energy=-2, U=6, gamma=0.2, kT=0.5, bandwidth=20, bias=1)
    first = dyn.evolve(dot, [0, 1], "converged", [filled])
    continued = dyn.evolve(dot, [1, 2], "converged", first)
    assert continued.occupation[filled][-1] == pytest.approx(0.9084, abs=2e-3)
    assert continued.states[-1].tr() == pytest.approx(1, abs=1e-6)


def valve(polarization, U=3.0, **more):
    leads = {
        name: {"gamma": {"dot": 0.5}, "kT": 0.3, "bandwidth": 5, "polarization": p} | more
        for name, p in (("L", polarization), ("R", 0.5))
    }
    sites = {"dot": {"energy": -1, "U": U, "zeeman": 0.3}}
    return dyn.site_device(sites, leads, spin=True, bias=1)


def test_a_reversed_polarization_keeps_each_spin_in_its_channel():
    first = dyn.evolve(valve(0.5), [0, 1], "converged")
    continued = dyn.evolve(valve(-0.5), [1, 1.2], "converged", first)
    # These are the values of one device whose widths are steps.
    assert continued.current["L"] == pytest.approx([0.0791, 0.0288], abs=5e-4)


@pytest.mark.parametrize("method", ["converged", "exact"])
def test_converged_goes_on_when_an_interaction_is_switched_on(method):
    first = dyn.evolve(valve(0.5, U=0), [0, 1], method, ["dot_down"])
    continued = dyn.evolve(valve(0.5), [1, 2], "converged", first)
    free = valve(0.5, U=0)
    leads = [
        dyn.Lead(name, [FIRST, SECOND], [0.75, 0.25], 0.3, mu, bandwidth=5)
        for name, mu in (("L", 0.5), ("R", -0.5))
    ]
    H = [free.H(), [N_FIRST * N_SECOND, dyn.Step(0, 3, start=1)]]
    whole = dyn.evolve(dyn.Device(H, leads, free.orbitals), [1, 2], "converged", ["dot_down"])
    assert_equal_within_their_errors(continued, whole, slice(None))


def pair(gamma, coherence=0.0):
    sites = {name: {"energy": energy} for name, energy in zip("abc", (0, 1, -1), strict=True)}
    bonds = [{"between": list(ends), "hopping": 0.5} for ends in ("ab", "bc")]
    lead = {"gamma": gamma, "kT": 0.5, "bandwidth": 3}
    return dyn.site_device(sites, {"L": lead | {"coherence": coherence}}, bonds)


def test_the_order_in_which_a_lead_lists_its_sites_does_not_matter():
    first = dyn.evolve(pair({"a": 0.3, "b": 0.6}, 0.5), [0, 1], "exact", "empty")
    whole = dyn.evolve(pair({"a": 0.3, "b": 0.6}, 0.5), [1, 2], "exact", "empty")
    continued = dyn.evolve(pair({"b": 0.6, "a": 0.3}, 0.5), [1, 2], "exact", first)
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_a_lead_that_moves_to_another_site_stays_the_same_lead():
    first = dyn.evolve(pair({"a": 0.5}, 1), [0, 1], "exact", "empty")
    continued = dyn.evolve(pair({"c": 0.5}, 1), [1, 2], "exact", first)
    moving = pair({"a": dyn.Step(0.5, 0, 1), "c": dyn.Step(0, 0.5, 1)}, 1)
    whole = dyn.evolve(moving, [1, 2], "exact", "empty")
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_a_lead_that_trades_one_site_for_another_is_refused_with_a_remedy_that_works():
    first = dyn.evolve(pair({"a": 0.5, "b": 0.5}), [0, 1], "exact", "empty")
    with pytest.raises(dyn.InputError, match="List all of those sites in both devices"):
        dyn.evolve(pair({"b": 0.5, "c": 0.5}), [1, 2], "exact", first)
    first = dyn.evolve(pair({"a": 0.5, "b": 0.5, "c": 0}), [0, 1], "exact", "empty")
    continued = dyn.evolve(pair({"a": 0, "b": 0.5, "c": 0.5}), [1, 2], "exact", first)
    moving = pair({"a": dyn.Step(0.5, 0, 1), "b": 0.5, "c": dyn.Step(0, 0.5, 1)})
    whole = dyn.evolve(moving, [1, 2], "exact", "empty")
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_a_run_is_repeated_through_the_earlier_device_if_its_grids_are_too_coarse():
    def dot(bias):
        return anderson(-1, 3, 0.5, 0.2, bias=dyn.Sine(0, 1, 4) + bias)

    first = dyn.evolve(dot(0), [0, 1], tolerance=1e-2)
    continued = dyn.evolve(dot(30), [1, 1.1, 2], initial=first, tolerance=1e-5)
    whole = dyn.evolve(dot(dyn.Step(0, 30, 1)), [1, 1.1, 2], tolerance=1e-5)
    assert any("repeated from t = 0" in note for note in continued.notes)
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_the_heat_of_a_wide_band_has_no_value_where_its_width_jumps_at_the_cut():
    first = dyn.evolve(anderson(-1, 3, 0.5, 0.5), [0, 1], "born", observe=["heat"])
    continued = dyn.evolve(
        anderson(-1, 3, (0.8, 0.5), 0.5), [1, 2], "born", first, observe=["heat"]
    )
    assert np.isnan(continued.heat["L"]).tolist() == [True, False]
    assert np.isfinite(continued.heat["R"]).all()


def test_a_run_is_not_continued_in_another_basis():
    def molecule(levels):
        return vibrating_molecule(0.5, 1.0, 0.6, gamma=0.05, kT=0.1, levels=levels)

    with pytest.raises(dyn.InputError, match="same many-body states"):
        dyn.evolve(molecule(4), [1, 2], "born", dyn.evolve(molecule(3), [0, 1], "born"))
    lead = dyn.Lead("L", [FIRST, SECOND], 0.5, 0.5)
    first = dyn.evolve(dyn.Device(N_FIRST, [lead], {"a": FIRST, "b": SECOND}), [0, 1], "born")
    with pytest.raises(dyn.InputError, match="same many-body states"):
        dyn.evolve(dyn.Device(N_FIRST, [lead], {"a": SECOND, "b": FIRST}), [1, 2], "born", first)


RESULTS = ROOT / "tests" / "results"


@pytest.mark.parametrize("method", ["scba", "converged"])
def test_a_file_of_format_3_is_continued_with_its_polarization_reversed(method):
    def dot(up, down):
        leads = [
            dyn.Lead("L", [FIRST, SECOND], [up, down], 2, dyn.Step(0, 1.5), bandwidth=2),
            dyn.Lead("R", [FIRST, SECOND], [0.6, 0.2], 2, dyn.Step(0, -1.5), bandwidth=2),
        ]
        H = -0.8 * N_FIRST - 1.2 * N_SECOND + 3 * N_FIRST * N_SECOND
        return dyn.Device(H, leads, {"dot_up": FIRST, "dot_down": SECOND})

    stored = dyn.load(RESULTS / "format-3" / f"polarized-{method}.nc")
    options = {"tolerance": stored.tolerance}
    continued = dyn.evolve(dot(0.9, 0.3), [1, 1.2], method, stored, **options)
    stepped_dot = dot(dyn.Step(0.3, 0.9, 1), dyn.Step(0.9, 0.3, 1))
    whole = dyn.evolve(stepped_dot, [1, 1.2], method, **options)
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_a_file_of_format_4_is_repeated_through_both_of_its_devices():
    def dot(bias):
        return anderson(-1, 3, 0.5, 1.0, bandwidth=3, bias=bias)

    stored = dyn.load(RESULTS / "format-4" / "continued.nc")
    bias = dyn.Ramp(0, 3, 1) + dyn.Step(0, -2, 1) + dyn.Step(0, -3, 3)
    for method, tolerance in (("born", 1e-4), ("converged", 1e-2)):
        continued = dyn.evolve(dot(-2), [3, 3.5], method, stored, tolerance=tolerance)
        whole = dyn.evolve(dot(bias), [3, 3.5], method, ["dot_up"], tolerance=tolerance)
        assert_equal_within_their_errors(continued, whole, slice(None))
    dense = dyn.compare(dot(bias), np.linspace(1, 3, 401), list(stored), ["dot_up"])
    born, true = (stacked(dense[method].current) for method in stored)
    largest = np.abs(born - true).max() / np.abs(true).max()
    assert stored.deviation["born"]["current"] == pytest.approx(largest, abs=0.01)


@pytest.mark.parametrize("reports", [30, 90, 150, 260])
def test_an_interrupted_run_is_continued_by_another_device(reports, monkeypatch):
    def dot(extra):
        return anderson(-1, 3, 0.5, 0.5, bandwidth=3, bias=dyn.Sine(0, 2, 2) + extra)

    def interrupt(*_):
        if next(calls) == reports:
            raise KeyboardInterrupt

    calls = itertools.count()
    with monkeypatch.context() as patch, pytest.raises(dyn.Interrupted) as stop:
        patch.setattr(Progress, "__call__", interrupt)
        dyn.evolve(dot(0), np.linspace(0, 10, 11))
    cut = stop.value.partial.times[-1]
    continued = dyn.evolve(dot(2), [cut + 1], initial=stop.value.partial)
    whole = dyn.evolve(dot(dyn.Step(0, 2, cut)), [cut + 1])
    assert_equal_within_their_errors(continued, whole, slice(None))


def test_a_run_without_a_record_is_refused_where_it_would_need_one():
    times = np.linspace(0, 1, 300)
    table = dyn.Table(times, np.sin(3 * times))
    first = dyn.evolve(anderson(-1, 3, 0.5, 0.5, bias=table), [0, 1], "born", tolerance=1e-2)
    with pytest.raises(dyn.ConvergenceError, match="waveforms in one device"):
        dyn.evolve(anderson(-1, 3, 0.5, 0.5), [2], "born", first, tolerance=1e-8)


def test_a_long_table_is_recorded_as_the_run_saw_it():
    times = np.linspace(0, 20, 900)
    level = dyn.Table(times, np.sin(times))
    device = dyn.site_device({"dot": {"energy": level}}, {"L": {"gamma": {"dot": 0.3}, "kT": 0.3}})
    (smooth,) = smoothed(device, 1e-2, 0.1, False).hamiltonian.waveforms[:1]
    as_the_run_sees_it = [smooth(t) for t in times]
    assert as_the_run_sees_it != level.sampled(times).tolist()
    assert smooth.sampled(times).tolist() == as_the_run_sees_it
