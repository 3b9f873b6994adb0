"""Calculus on periodic functions, by way of their Fourier series.

A function with the angular frequency Ω is given by its *samples* at an odd number N of evenly
spaced times of one period. Time runs along the first axis of the array. The samples fix N
*harmonics* c_n, with the *orders* n:

    f(t) = Σ_n c_n e^{inΩt}        |n| ≤ (N − 1)/2
"""

import numpy as np
from scipy import fft

from dynamics.arrays import GOLDEN_FRACTION, Array

# Fractions of a period that no evenly spaced times hit: multiples of the golden ratio.
UNEVEN_FRACTIONS = np.arange(1, 6) * GOLDEN_FRACTION % 1
# The ratio between two bands of harmonics is taken to be at most this, which is about that of a
# kink. With a larger limit, flat rounding noise would pass for a sharp feature.
_SLOWEST_DECAY = 0.7
_ENTRIES_PER_BATCH = 2**20  # bounds the memory of the array (time, harmonic) in an interpolation


def fast_odd_count(least: float) -> int:
    """Return the smallest odd number of samples from `least` on for which the FFT is fast.

    An even count would have one harmonic whose sign cannot be told.
    """
    count = int(np.ceil(least)) | 1
    while fft.next_fast_len(count) != count:
        count += 2
    return count


def orders(count: int) -> Array:
    """Return the n of each of `count` harmonics, as the FFT lists them: 0, 1, 2, …, −2, −1."""
    return fft.ifftshift(np.arange(count) - count // 2)


def harmonics(samples: Array) -> Array:
    """Return the c_n, along the first axis and in the sequence of `orders`."""
    return np.asarray(fft.fft(samples, axis=0, norm="forward"))


def samples_from(amplitudes: Array) -> Array:
    """Return the samples of the function with these c_n. This is the inverse of `harmonics`."""
    return np.asarray(fft.ifft(amplitudes, axis=0, norm="forward"))


def filtered(samples: Array, factors: Array) -> Array:
    """Return the samples after each harmonic is multiplied by its row of `factors`."""
    amplitudes = harmonics(samples)
    amplitudes *= factors.reshape(factors.shape + (1,) * (samples.ndim - factors.ndim))
    return np.asarray(fft.ifft(amplitudes, axis=0, norm="forward", overwrite_x=True))


def circulant(factors: Array) -> Array:
    """Return the matrices by which `filtered` acts on samples, for each column of `factors`.

    The axes are (time of the result, time of the sample), and then the further axes of `factors`.
    """
    times = np.arange(len(factors))
    return samples_from(factors)[np.subtract.outer(times, times)] / len(factors)


def slopes(samples: Array, frequency: float) -> Array:
    """Return the samples of the time derivative. The `frequency` is Ω."""
    return filtered(samples, 1j * frequency * orders(len(samples)))


def swings(samples: Array, frequency: float) -> Array:
    """Return the samples of ∫(f − its mean) dt, with the constant that gives it no mean itself."""
    n = orders(len(samples))
    factors = np.zeros(n.size, dtype=complex)
    factors[1:] = 1 / (1j * frequency * n[1:])
    return filtered(samples, factors)


def resampled(samples: Array, count: int) -> Array:
    """Return the same function at a larger `count` of evenly spaced times."""
    amplitudes = np.zeros((count, *samples.shape[1:]), dtype=complex)
    amplitudes[orders(len(samples))] = harmonics(samples)
    return samples_from(amplitudes)


def interpolated(samples: Array, fractions: Array) -> Array:
    """Return the function at these `fractions` of its period, with a row for each."""
    amplitudes = harmonics(samples)
    exponents = 2j * np.pi * orders(len(samples))
    batches = np.array_split(fractions, 1 + fractions.size * len(samples) // _ENTRIES_PER_BATCH)
    return np.concatenate([np.exp(np.outer(batch, exponents)) @ amplitudes for batch in batches])


def tail(samples: Array, share: float) -> Array:
    """Return, for each column, the largest |c_n| among the highest `share` of the harmonics.

    The two highest orders always count.
    """
    n = np.abs(orders(len(samples)))
    is_high = n >= min((1 - share) * n.max(), n.max() - 1)
    return np.abs(harmonics(samples)[is_high]).max(axis=0)


def truncation_error(samples: Array, share: float) -> Array:
    """Estimate by how much the harmonics beyond those of the samples would change each column.

    The highest `share` of the harmonics form one band, and as many below them another. What each
    band adds up to at its worst time is continued as a geometric series. That matters at a kink or
    an edge, where each single harmonic is small but all of them add up.
    """
    n = np.abs(orders(len(samples)))
    band = (n.max() - n) // max(2, round(share * n.max()))  # 0 for the highest harmonics
    highest = np.abs(filtered(samples, band == 0)).max(axis=0)
    lower = np.abs(filtered(samples, band == 1)).max(axis=0)
    ratio = np.minimum(highest / np.maximum(lower, 1e-300), _SLOWEST_DECAY)
    # The missing harmonics count twice, since they also come back as aliases.
    return 2 * highest * ratio / (1 - ratio)
