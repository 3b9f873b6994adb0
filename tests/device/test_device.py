import numpy as np
import pytest
import qutip

import dynamics as dyn
from models import anderson, double_dot

UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
H = UP.dag() * UP


def lead(**changes):
    return dyn.Lead(**{"name": "L", "operators": [UP, DOWN], "gamma": 1, "kT": 1} | changes)


def test_commuting_operators_are_refused_with_the_remedy():
    a = qutip.tensor(qutip.destroy(2), qutip.qeye(2))
    b = qutip.tensor(qutip.qeye(2), qutip.destroy(2))
    with pytest.raises(dyn.InputError, match=r"anticommute.*fdestroy"):
        dyn.Device(a.dag() * a, [lead(operators=[a, b])])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dyn.Device(UP.dag() * DOWN, [lead()]), "not Hermitian"),
        (lambda: dyn.Device(UP + UP.dag(), [lead()]), "parity"),
        (lambda: dyn.Device(H * np.nan, [lead()]), "NaN"),
        (lambda: dyn.Device(qutip.num(2), [lead()]), "dims"),
        (lambda: dyn.Device(H, []), "at least one"),
        (lambda: dyn.Device(H, [lead(), lead()]), "name of its own"),
        (
            lambda: dyn.evolve(dyn.Device(H, [lead(gamma=0)]), [1], initial="empty"),
            "couple at least one",
        ),
        (lambda: lead(gamma=-1), r"leads\.L\.gamma"),
        (lambda: lead(gamma=dyn.Sine(0.5, 1, 1)), r"leads\.L\.gamma"),
        (lambda: lead(gamma=[[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: lead(gamma=[[1, 0.5j], [0.5j, 1]]), "Hermitian"),
        (lambda: lead(gamma=[1, 1, 1]), "3 entries for 2"),
        (lambda: lead(kT=-1), r"leads\.L\.kT"),
        (lambda: lead(mu=np.nan), "finite"),
        (lambda: lead(bandwidth=1, band=np.exp), "keep one"),
        (lambda: lead(band=lambda omega: -1.0), "not negative"),
        (lambda: lead(band_centre=0), "no effect"),
        (lambda: dyn.Pulse(0, 1, 0), "duration"),
        (lambda: dyn.Step(0, 1, start=-1), "start"),
        (lambda: dyn.Table([0, 1, 1], [0, 1, 2]), "two values at 1"),
        (lambda: anderson(0, 1, (1, 2, 3), 1), "pair"),
        (lambda: dyn.steady_state(anderson(dyn.Sine(0, 1, 1), 1, 1, 1)), "no steady state"),
        (lambda: dyn.evolve(anderson(0, 1, lambda t: 1 - t, 1), [0, 2]), "negative"),
    ],
)
def test_impossible_devices_are_refused(build, message):
    with pytest.raises(dyn.InputError, match=message):
        build()


def test_sites_build_the_hamiltonian_that_qutip_does():
    a = [qutip.fdestroy(4, i) for i in range(4)]
    n = [x.dag() * x for x in a]
    hop = 0.7 * np.exp(0.4j) * (a[0].dag() * a[2] + a[1].dag() * a[3])
    expected = 1.2 * n[0] + 0.8 * n[1] - n[2] - n[3] + 3 * n[0] * n[1] + hop + hop.dag()
    expected += 2 * (n[0] + n[1]) * (n[2] + n[3])
    device = dyn.site_device(
        {"a": {"energy": 1, "U": 3, "zeeman": 0.2}, "b": {"energy": -1}},
        {"L": {"gamma": {"a": 1}, "kT": 1}},
        [{"between": ["a", "b"], "hopping": 0.7, "phase": 0.4, "U": 2}],
        spin=True,
    )
    assert device.H() == expected
    assert list(device.orbitals.values()) == a


def test_polarization_and_coherence_set_the_coupling_matrix():
    contact = {"gamma": {"a": 0.4, "b": 0.9}, "kT": 1, "polarization": 0.5, "coherence": 0.5}
    sites = {"a": {"energy": 0}, "b": {"energy": 1}}
    channels = dyn.site_device(sites, {"L": contact}, spin=True).leads[0].channels(0)
    expected = np.kron([[0.4, 0.3], [0.3, 0.9]], np.diag([1.5, 0.5]))
    assert channels.T @ channels.conj() == pytest.approx(expected)


def test_waveforms_add_and_scale():
    waveform = 1 - (dyn.Step(0, 2, start=1) + dyn.Ramp(0, 4, 2)) / 2
    assert [waveform(t) for t in (-1, 0.5, 1, 9)] == [1, 0.5, -1, -2]


def test_a_steady_state_can_be_frozen_at_a_time():
    driven = double_dot(0, dyn.Sine(0.5, 0.2, np.pi / 2), 0, 0.5, 0.5, bias=1, spin=False)
    frozen = double_dot(0, 0.7, 0, 0.5, 0.5, bias=1, spin=False)
    assert dyn.steady_state(driven, at=1).current == pytest.approx(dyn.steady_state(frozen).current)


def test_too_many_orbitals_are_refused_with_the_limit():
    sites = {f"s{i}": {"energy": 0, "U": 1} for i in range(8)}
    device = dyn.site_device(sites, {"L": {"gamma": {"s0": 1}, "kT": 1}}, spin=True)
    with pytest.raises(dyn.InputError, match="limit of 1024"):
        dyn.evolve(device, [0, 1])
