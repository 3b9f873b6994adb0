"""Devices and comparisons that many tests share."""

import csv
from pathlib import Path

import numpy as np
import qutip

import dynamics as dyn

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"


def table(path):
    """{method: {column: array}} of a CSV file."""
    with Path(path).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    numeric = [key for key in rows[0] if key not in ("method", "failure")]
    return {
        method: {
            key: np.array([float(row[key]) for row in rows if row["method"] == method])
            for key in numeric
        }
        for method in dict.fromkeys(row["method"] for row in rows)
    }


def stacked(columns):
    return np.array(list(columns.values()))


def distance(ours, theirs, at=...):
    """As `tolerance` counts it: currents against the largest, occupations absolutely."""
    currents, occupations = stacked(theirs.current), stacked(theirs.occupation)
    return max(
        np.abs(stacked(ours.current)[:, at] - currents).max() / np.abs(currents).max(),
        np.abs(stacked(ours.occupation)[:, at] - occupations).max(),
    )


def random_hermitian(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return (matrix + matrix.conj().T) / 2


def random_coupling(rng, size, rank):
    vectors = rng.normal(size=(size, rank)) + 1j * rng.normal(size=(size, rank))
    gamma = vectors @ vectors.conj().T
    return gamma / np.trace(gamma).real


def random_device(seed, *, U=0.0, bandwidth=None, bias=None, size=2, proportional=False, unit=1.0):
    """Complex hoppings, and complex couplings to two leads at different temperatures."""
    rng = np.random.default_rng(seed)
    a = [qutip.fdestroy(size, i) for i in range(size)]
    h = random_hermitian(rng, size)
    H = sum(h[i, j] * a[i].dag() * a[j] for i in range(size) for j in range(size))
    H += U * a[0].dag() * a[0] * a[1].dag() * a[1]
    left = random_coupling(rng, size, size)
    right = 0.6 * (left if proportional else random_coupling(rng, size, 1))
    bias = dyn.Step(0.5, 3.0) if bias is None else bias
    width = bandwidth and bandwidth * unit
    kT = (0.4, 0.4 if proportional else 0.25)
    leads = [
        dyn.Lead("L", a, left * unit, kT[0] * unit, bias * unit / 2, bandwidth=width),
        dyn.Lead("R", a, right * unit, kT[1] * unit, -bias * unit / 2, bandwidth=width),
    ]
    return dyn.Device(H * unit, leads)
