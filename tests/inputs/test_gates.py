import numpy as np
import pytest
from scipy.special import expit

import dynamics as dyn
from dynamics.inputs.schema import kind_of

SITES = {
    "a": {"energy": 1, "lever_arm": {"left": 0.1, "right": 0.02}},
    "b": {"energy": -1, "lever_arm": {"right": 0.2}},
}
LEADS = {"L": {"gamma": {"a": 1e-5, "b": 1e-5}, "coherence": 0, "kT": 0.5}}


def test_a_gate_lowers_each_level_by_its_lever_arm():
    gates = {"left": "0.01 V", "right": dyn.Step(0, "5 mV", start=1)}
    hamiltonian = dyn.site_device(SITES, LEADS, units="meV", gates=gates).hamiltonian
    assert hamiltonian.one_body(0) == pytest.approx(np.diag([0, -1]))
    assert hamiltonian.one_body(1) == pytest.approx(np.diag([-0.1, -2]))


def test_a_gate_is_an_axis_of_a_sweep():
    device = dyn.site_device(SITES, LEADS, gates={"left": 0, "right": 0})
    voltages = np.array([-10.0, 0, 10])
    filled = dyn.sweep(device, {"gates.right": voltages}, "markov").occupation
    assert filled["a"] == pytest.approx(expit(-(1 - 0.02 * voltages) / 0.5), abs=1e-4)
    assert filled["b"] == pytest.approx(expit(-(-1 - 0.2 * voltages) / 0.5), abs=1e-4)


def test_the_names_of_gates_do_not_decide_their_kind():
    keys = ["gates.start", "gates.g.start", "gates.g.phase", "sites.a.lever_arm.energy"]
    assert [kind_of(key.split(".")) for key in keys] == ["energy", "time", "angle", "number"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gates.g": 1}, r"gates\.g has no effect"),
        ({"gates": 1}, "table of named voltages"),
        ({"sites.dot.lever_arm.g": 1}, r"needs its gate"),
        ({"gates.g": 1, "sites.dot.lever_arm": 0.1}, "must name its gates"),
        ({"gates.top": 1, "sites.dot.lever_arm.tpo": 1}, "did you mean 'top'"),
        ({"run.max_tier": 1}, r"run\.max_tier must be from 2 to 12"),
        ({"run.observe": ["heta"]}, "did you mean 'heat'"),
        ({"run.period": 0}, r"run\.period"),
    ],
)
def test_mistakes_name_their_key(warm, changes, message):
    with pytest.raises(dyn.InputError, match=message):
        dyn.read_run_file(warm, changes)


def test_run_keys_become_options(warm):
    run = dyn.read_run_file(warm, {"run": {"max_tier": 4, "observe": ["heat"], "period": 2}})
    assert (run.options, run.period) == ({"max_tier": 4, "observe": ["heat"]}, 2)
