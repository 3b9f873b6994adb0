"""The built-in examples do what their first lines say."""

import numpy as np
import pytest

import dynamics as dyn
from tests.support import ROOT

EXAMPLES = ROOT / "dynamics" / "cli" / "examples"


@pytest.mark.parametrize(("energy", "moved"), [(-0.5, 0), (0.3, 1), (0.7, 1), (1.5, 0)])
def test_the_turnstile_has_a_plateau_of_one_electron_a_cycle(energy, moved):
    device = dyn.read_run_file(EXAMPLES / "turnstile.toml", {"sites.dot.energy": energy}).device
    # Both barriers are closed at these times, and only one opens between any two.
    traces = dyn.evolve(device, [9900, 14900, 19900], "born", "empty", tolerance=1e-3)
    assert np.diff(sum(traces.occupation.values())) == pytest.approx([moved, -moved], abs=2e-3)


def test_the_heat_engine_drives_electrons_up_the_bias():
    device = dyn.read_run_file(EXAMPLES / "heat-engine.toml").device
    assert dyn.steady_state(device, "born").current["L"] > 0 > device.leads[0].mu(1)
