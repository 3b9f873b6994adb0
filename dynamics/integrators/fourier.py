"""Periodic functions, given at an odd number of evenly spaced times along their first axis."""

import numpy as np
from scipy import fft

from dynamics.arrays import Array

# Fractions of a period that no evenly spaced times hit: multiples of the golden ratio.
UNEVEN_FRACTIONS = np.arange(1, 6) * (np.sqrt(5) - 1) / 2 % 1
# The ratio between two bands of harmonics is taken to be at most this, which is about that of a
# kink. With a larger limit, flat rounding noise would pass for a sharp feature.
_SLOWEST_DECAY = 0.7


def fast_odd_count(least: float) -> int:
    """An even count would have one harmonic whose sign cannot be told."""
    count = int(np.ceil(least)) | 1
    while fft.next_fast_len(count) != count:
        count += 2
    return count


def orders(count: int) -> Array:
    """The n of each harmonic e^{inΩt}, in the order in which `harmonics` gives them."""
    return fft.ifftshift(np.arange(count) - count // 2)


def harmonics(samples: Array) -> Array:
    return np.asarray(fft.fft(samples, axis=0, norm="forward"))


def samples_from(amplitudes: Array) -> Array:
    return np.asarray(fft.ifft(amplitudes, axis=0, norm="forward"))


def filtered(samples: Array, factors: Array) -> Array:
    """With each harmonic multiplied by its row of `factors`."""
    amplitudes = harmonics(samples)
    amplitudes *= factors.reshape(factors.shape + (1,) * (samples.ndim - factors.ndim))
    return np.asarray(fft.ifft(amplitudes, axis=0, norm="forward", overwrite_x=True))


def slopes(samples: Array, frequency: float) -> Array:
    return filtered(samples, 1j * frequency * orders(len(samples)))


def swings(samples: Array, frequency: float) -> Array:
    """The integral of what is left without the mean. It has no mean itself."""
    n = orders(len(samples))
    return filtered(samples, (n != 0) / (1j * frequency * np.where(n, n, 1)))


def resampled(samples: Array, count: int) -> Array:
    """At more times."""
    amplitudes = np.zeros((count, *samples.shape[1:]), dtype=complex)
    amplitudes[orders(len(samples))] = harmonics(samples)
    return samples_from(amplitudes)


def interpolated(samples: Array, fractions: Array) -> Array:
    """At these fractions of the period."""
    amplitudes, turns = harmonics(samples), 2j * np.pi * orders(len(samples))
    batches = np.array_split(fractions, 1 + fractions.size * len(samples) // 2**20)
    return np.concatenate([np.exp(np.outer(x, turns)) @ amplitudes for x in batches])


def tail(samples: Array, share: float) -> Array:
    """The largest amplitude among this `share` of the harmonics, the highest."""
    n = np.abs(orders(len(samples)))
    return np.abs(harmonics(samples)[n >= min((1 - share) * n.max(), n.max() - 1)]).max(axis=0)


def truncation_error(samples: Array, share: float) -> Array:
    """Estimate by how much the harmonics beyond those of the samples would change each column.

    What the highest `share` of the harmonics add up to at their worst time, and what as many below
    those do, is continued as a geometric series. That matters at a kink or an edge, where each
    single harmonic is small but all of them add up.
    """
    n = np.abs(orders(len(samples)))
    band = (n.max() - n) // max(2, round(share * n.max()))  # 0 for the highest harmonics
    highest = np.abs(filtered(samples, band == 0)).max(axis=0)
    lower = np.abs(filtered(samples, band == 1)).max(axis=0)
    ratio = np.minimum(highest / np.maximum(lower, 1e-300), _SLOWEST_DECAY)
    # The missing harmonics count twice, since they also come back as aliases.
    return 2 * highest * ratio / (1 - ratio)


def circulant(factors: Array) -> Array:
    """The matrices over two times by which `filtered` acts, for each column of `factors`."""
    times = np.arange(len(factors))
    return samples_from(factors)[np.subtract.outer(times, times)] / len(factors)
