import numpy as np
import pytest

from dynamics.grids.grid import Modes
from dynamics.hierarchy import resolvent
from dynamics.propagation.protocol import Protocol
from models import anderson
from tests.support import random_device


def equations_of(device, method):
    protocol = Protocol(device, [0, 1], method)
    modes = Modes(protocol.grids(1e-2), device.channel_lead)
    return protocol.space.builder(modes, 1e-11)(protocol.final, True)


@pytest.mark.parametrize("bandwidth", [None, 4.0])
@pytest.mark.parametrize(
    ("method", "direct"),
    [("markov", 0), ("born", 0), ("scba", 0), ("heom2", 0), ("heom2", 10**6)],
)
def test_resolvents_invert_the_generator(method, direct, bandwidth, monkeypatch):
    monkeypatch.setattr(resolvent, "DIRECT_UNKNOWNS", direct)
    equations = equations_of(random_device(3, U=2, bandwidth=bandwidth), method)
    y = np.random.default_rng(0).normal(size=2 * equations.size).view(complex) * equations.scale
    for shift in (0.7, 0.2 + 1.5j, 0.0):
        b = shift * y - equations.derivative(y)
        x = equations.resolvent(shift)(b)
        assert shift * x - equations.derivative(x) == pytest.approx(b, abs=1e-8 * np.abs(b).max())
    physical = equations.unpack(equations.pack(y))
    packed = equations.pack(0.7 * physical - equations.derivative(physical))
    assert equations.packed_resolvent(0.7)(packed) == pytest.approx(
        equations.pack(physical), abs=1e-7
    )


def test_the_anderson_dot_keeps_only_its_sectors():
    rho, first, second = equations_of(anderson(-2, 6, 0.5, 0.1, 20), "scba").sectors.tiers
    assert rho.size == 4
    assert set(np.bincount(first.label)) == {2}
    assert set(np.bincount(second.label)) <= {0, 1, 4}
