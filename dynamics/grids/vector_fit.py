"""Least-squares fits of a real function by pairs of poles: Gustavsen and Semlyen's vector fitting.

SciPy's AAA minimizes the largest error instead, so at a band's hard edge it spends its poles on a
jump that no current depends on, and puts some on the real axis.
"""

from collections.abc import Iterator

import numpy as np

from dynamics.arrays import Array

_MAX_SAMPLES = 3000  # for moving poles; residues and errors use every sample
_RELOCATIONS = 8


def fit_poles(x: Array, y: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Ever more poles, with residues and errors, for y ≈ 2 Re Σ residues/(x − poles).

    The structure of y should span about 1 in x.
    """
    # Thinning keeps the samples where y bends most, and an even share of the rest.
    bending = np.abs(np.diff(y, 2, prepend=y[0], append=y[-1]))
    importance = np.cumsum(np.sqrt(bending) / np.sqrt(bending).sum() + 1 / x.size)
    kept = np.unique((importance * _MAX_SAMPLES / 2).astype(int), return_index=True)[1]
    few = (x[kept], y[kept]) if x.size > _MAX_SAMPLES else (x, y)
    poles = np.array([x[np.abs(y).argmax()] + 0.3j])
    while True:
        for _ in range(_RELOCATIONS):
            poles = _relocated(*few, poles)
        design, weight = _design(x, poles), _weights(x)
        coefficients = np.linalg.lstsq(weight[:, None] * design, weight * y)[0]
        error = design @ coefficients - y
        real, imaginary = coefficients.reshape(2, -1)
        yield poles, (real + 1j * imaginary) * poles.imag, error
        # New poles start where the squared error is, as narrow as their neighbours.
        count = 1 + poles.size // 4
        squared = np.cumsum((weight * error) ** 2)
        places = x[np.searchsorted(squared, squared[-1] * (np.arange(count) + 0.5) / count)]
        widths = np.abs(places[:, None] - poles).min(axis=1) * np.linspace(0.4, 0.6, count)
        poles = np.append(poles, places + 1j * widths)


def _relocated(x: Array, y: Array, poles: Array) -> Array:
    """Fit σ·y and σ with the same poles; the zeros of σ are better poles for y."""
    design, weight = _design(x, poles), _weights(x)
    both = weight[:, None] * np.hstack([design, -y[:, None] * design])
    sigma = np.linalg.lstsq(both, weight * y)[0][2 * poles.size :]
    real, imaginary = np.diag(poles.real), np.diag(poles.imag)
    feed = np.append(2 * poles.imag, np.zeros(poles.size))
    zeros = np.linalg.eigvals(
        np.block([[real, imaginary], [-imaginary, real]]) - np.outer(feed, sigma)
    )
    # Two real zeros become one pair, and no pole may hide between the samples.
    low, high = np.sort(zeros[zeros.imag == 0].real).reshape(-1, 2).T
    moved = np.append(zeros[zeros.imag > 0], (low + high) / 2 + 0.5j * (high - low))
    spacing = np.interp(moved.real, x, np.gradient(x))
    return moved.real + 1j * np.maximum(moved.imag, spacing)


def _design(x: Array, poles: Array) -> Array:
    terms = poles.imag / (x[:, None] - poles)
    return np.hstack([2 * terms.real, -2 * terms.imag])


def _weights(x: Array) -> Array:
    return np.sqrt(np.minimum(np.gradient(x), 1.0))
