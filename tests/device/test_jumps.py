import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.device.snapshot import Snapshot
from dynamics.inputs.record import record_input

UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
N = UP.dag() * UP
LEADS = [dyn.Lead("L", [UP, DOWN], 1, 1)]


def dot(spin=True, **site):
    contact = {"L": {"gamma": {"dot": 1}, "kT": 1}}
    return dyn.site_device({"dot": {"energy": 0, **site}}, contact, spin=spin)


def test_site_keys_give_the_documented_jump_operators():
    expected = [
        np.sqrt(0.6) * (N + DOWN.dag() * DOWN),
        0.5 * UP.dag() * DOWN,
        0.5 * DOWN.dag() * UP,
    ]
    jumps = Snapshot(dot(dephasing=0.3, spin_flip=0.25), 0).jumps
    assert jumps == pytest.approx(np.array([x.full() for x in expected]))


def test_zero_rates_are_no_dissipation():
    for device, plain in [
        (dot(dephasing=0, spin_flip=0), dot()),
        (dyn.Device(N, LEADS, c_ops=[0 * N]), dyn.Device(N, LEADS)),
    ]:
        assert not device.is_dissipative
        assert Snapshot(device, 0).jumps.shape == (0, 4, 4)
        assert Snapshot(device, 0).key == Snapshot(plain, 0).key


def test_keys_and_records_tell_rates_apart():
    for build in (lambda x: dot(dephasing=x), lambda x: dyn.Device(N, LEADS, c_ops=x * N)):
        devices = [build(rate) for rate in (0, 1, 2)]
        assert len({Snapshot(device, 0).system_key for device in devices}) == 3
        assert len({record_input(device) for device in devices}) == 3


def test_jump_operators_can_move():
    flip = UP.dag() * DOWN
    device = dyn.Device(N, LEADS, c_ops=[N, [flip, dyn.Step(0, 2, start=1)]])
    assert device.jumps_move
    assert not Snapshot(device, 0).jumps[1].any()
    assert Snapshot(device, 1).jumps[1] == pytest.approx(2 * flip.full())
    assert (device.jump_patterns[1] == (flip.full() != 0)).all()
    assert Snapshot(device, 0).key != Snapshot(device, 1).key


def test_a_qubit_beside_the_orbital_may_decay():
    a, lower = qutip.fdestroy(2, 0), qutip.tensor(qutip.qeye(2), qutip.destroy(2))
    assert dyn.Device(N, [dyn.Lead("L", a, 1, 1)], {"dot": a}, lower).is_dissipative


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dyn.Device(N, LEADS, c_ops=[N, UP]), r"c_ops\[1\] changes the fermion parity"),
        (lambda: dyn.Device(N, LEADS, c_ops=[[N + DOWN, dyn.Step(0, 1, 5)]]), "parity"),
        (lambda: dyn.Device(N, [dyn.Lead("L", UP, 1, 1)], {"up": UP}, [DOWN]), "parity"),
        (lambda: dyn.Device(N, LEADS, c_ops=qutip.lindblad_dissipator(N)), "superoperator"),
        (lambda: dyn.Device(qutip.liouvillian(N), LEADS), "superoperator"),
        (lambda: dyn.Device(N, LEADS, c_ops=[qutip.num(2)]), "dims of H"),
        (lambda: dyn.Device(N, LEADS, c_ops=[N * np.nan]), "NaN"),
        (lambda: dot(dephasing=-1), r"sites\.dot\.dephasing, a rate, must be at least 0"),
        (lambda: dot(spin=False, spin_flip=1), "without spin"),
        (lambda: dot().with_args({"w": 1}), "no effect"),
    ],
)
def test_impossible_dissipation_is_refused(build, message):
    with pytest.raises(dyn.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("names", "spins"),
    [
        (("up", "down"), [1, -1]),
        (("d_dn", "d_Up"), [-1, 1]),
        (("a↑", "a↓"), [1, -1]),
        (("upper", "downstream"), None),
        (("up", "b"), None),
    ],
)
def test_spins_follow_the_names(names, spins):
    found = dyn.Device(N, LEADS, dict(zip(names, (UP, DOWN), strict=True))).spins
    assert (found if found is None else found.tolist()) == spins


def test_sites_have_spins_only_with_spin():
    assert (dot().spins.tolist(), dot(spin=False).spins) == ([1, -1], None)


@pytest.mark.parametrize("count", [2, 7])
def test_pairing_is_quadratic_and_repulsion_is_not(count):
    a, b = qutip.fdestroy(count, 0), qutip.fdestroy(count, 1)
    hopping, pairing = 1j * a.dag() * b - 1j * b.dag() * a, a * b + b.dag() * a.dag()
    found = [
        dyn.Device(hopping + extra, [dyn.Lead("L", a, 1, 1)]).hamiltonian
        for extra in (0, pairing, a.dag() * a * b.dag() * b)
    ]
    assert [H.is_quadratic(0) for H in found] == [True, True, False]
    assert [H.is_noninteracting(0) for H in found] == [True, False, False]
    assert found[0].one_body(0)[:2, :2] == pytest.approx(np.array([[0, 1j], [-1j, 0]]))
