"""A device may have baths or jump operators, and no leads."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import dynamics as dyn

RUN_FILE = """
sites.a.energy = -50
sites.b.energy = -50
bonds = [{ between = ["a", "b"], hopping = 1, U = 100 }]
baths.phonons = { charge = { a = 1, b = -1 }, rate = 0.1, at = 2, kT = 0.1 }
run = { methods = ["born", "converged"], initial = ["a"], t_max = 30 }
"""


def charge_qubit(detuning=0.0, kT=0.1):
    sites = {"a": {"energy": -50 + detuning}, "b": {"energy": -50}}
    bond = {"between": ["a", "b"], "hopping": 1, "U": 100}
    bath = {"charge": {"a": 1, "b": -1}, "rate": 0.1, "at": 2, "kT": kT}
    return dyn.site_device(sites, {}, [bond], baths={"phonons": bath})


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2", "heom4", "converged"])
def test_a_charge_qubit_relaxes_to_the_state_of_gibbs(method):
    run = dyn.evolve(charge_qubit(1.0, kT=1.0), [0, 2000], method, ["a"])
    splitting = np.hypot(1.0, 2.0)
    gibbs = (1 - np.tanh(splitting / 2) / splitting) / 2
    # A bath that is not infinitely weak moves that state by about its rate over the splitting.
    assert run.occupation["a"][-1] == pytest.approx(gibbs, abs=5e-3)
    assert (run.current, run.warnings) == ({}, [])
    assert "no leads" in run.trust


@pytest.mark.parametrize("integrator", ["auto", "solve_ivp"])
def test_driven_jump_operators_match_mesolve(integrator):
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    flip = down.dag() * up
    H = [up.dag() * up, [flip + flip.dag(), dyn.Sine(0, 0.4, 1.0)]]
    start = up.dag() * qutip.basis([2, 2], [0, 0])
    times = np.linspace(0, 20, 81)
    device = dyn.Device(H, [], c_ops=[0.3 * flip])
    ours = dyn.evolve(device, times, initial=start, tolerance=1e-6, integrator=integrator)
    options = {"atol": 1e-11, "rtol": 1e-9}
    theirs = qutip.mesolve(H, start, times, [0.3 * flip], e_ops=[up.dag() * up], options=options)
    assert ours.occupation["0"] == pytest.approx(theirs.expect[0], abs=2e-6)


@pytest.mark.parametrize("method", ["born", "converged"])
def test_it_is_continued_by_another_device(method, tmp_path):
    dyn.evolve(charge_qubit(), [0, 1], method, ["a"]).save(tmp_path / "first.nc")
    continued = dyn.evolve(charge_qubit(2.0), [1, 3], method, dyn.load(tmp_path / "first.nc"))
    whole = dyn.evolve(charge_qubit(dyn.Step(0, 2.0, start=1)), [1, 3], method, ["a"])
    assert continued.occupation["a"] == pytest.approx(whole.occupation["a"], abs=1e-4)


def test_its_runs_are_swept_and_transformed(tmp_path):
    times = np.linspace(0, 150, 3001)
    swept = dyn.sweep(charge_qubit(), {"bonds.0.hopping": [1, 2]}, "born", times, ["a"], workers=1)
    swept.save(tmp_path / "sweep.nc")
    assert "2 runs" in str(dyn.load(tmp_path / "sweep.nc"))
    plt.close(swept.plot())
    transform = dyn.laplace(charge_qubit(), [1 + 0.2j], "born", ["a"])
    transform.save(tmp_path / "laplace.nc")
    plt.close(transform.plot())
    integral = np.trapezoid(swept.occupation["a"][0] * np.exp((1j - 0.2) * times), times)
    assert dyn.load(tmp_path / "laplace.nc").occupation["a"] == pytest.approx([integral], abs=1e-3)


def test_the_command_runs_a_file_without_leads(scba, tmp_path):
    (tmp_path / "qubit.toml").write_text(RUN_FILE, "utf-8")
    status, out, err = scba("run", "qubit.toml", "--out", "o")
    assert (status, err) == (0, "")
    assert "n_a" in out
    assert (tmp_path / "o" / "traces.csv").read_text("utf-8").startswith("method,t,n_a,n_b\n")
    again = ["--continue-from", "o", "--set", "run.t_max=40", "--out", "later"]
    assert scba("run", "o/result.nc", *again)[0] == 0


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (dyn.steady_state, "depends on the start. Follow it with a run"),
        (lambda device: dyn.evolve(device, [0, 1]), "depends on the start. Set initial"),
        (lambda device: dyn.periodic_state(device, period=1), "depends on the start"),
        (lambda device: dyn.admittance(device, [1]), "depends on the start"),
        (lambda device: dyn.noise(device, [1]), "depends on the start"),
        (lambda device: dyn.evolve(device, [1], initial="empty", observe=["heat"]), "are none"),
        (lambda device: dyn.evolve(device, [1], initial="empty", grid="real"), "no effect"),
        (lambda device: dyn.evolve(device, [1], "exact", "empty"), "cannot have jump operators"),
        (lambda device: dyn.sweep(device, {"bias": [1]}), "no leads"),
        (lambda device: dyn.sweep(device, {"sites.a.energy": [1]}), "no leads"),
    ],
)
def test_what_needs_a_lead_is_refused(ask, cause):
    with pytest.raises(dyn.InputError, match=cause):
        ask(charge_qubit())


def test_a_device_with_no_environment_at_all_is_refused():
    with pytest.raises(dyn.InputError, match="leads is missing"):
        dyn.site_device({"a": {"energy": 0}}, {})
    with pytest.raises(dyn.InputError, match="at least one lead, bath or jump operator"):
        dyn.Device(qutip.num(2), [])
