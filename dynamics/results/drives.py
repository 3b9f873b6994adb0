"""Sample the parameters that move during a run, so that its picture can show them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.inputs.schema import kind_of
from dynamics.results.symbols import symbol_of
from dynamics.waveforms.base import BEFORE, Motion, Waveform
from dynamics.waveforms.functions import MatrixFunction

_MOST_DRIVES = 6  # More could not be told apart in one panel.
_BINS = 600  # of time; there is about one for each column of pixels
_PER_STEP = 12  # samples in a motion's largest step, which is a third of a sine's period
_MOST_PER_BIN = 40  # samples; at that spacing they cover a whole period


@dataclass(frozen=True, eq=False)
class Drive:
    """The `values` of one parameter, at enough `times` that straight lines between them show it."""

    KIND: ClassVar = "drive"

    times: Array
    values: Array
    unit: str


def drives_of(device: Device, start: float, stop: float) -> dict[str, Drive]:
    """Return {symbol: samples} for the first few parameters that change from `start` to `stop`."""
    drives: dict[str, Drive] = {}
    for symbol, waveform, value, unit in _parameters(device):
        times = _sample_times(waveform.motions(np.array([start, stop])), start, stop)
        if not times.size:
            continue
        values = value(times)
        if np.iscomplexobj(values):
            symbol = f"Re {symbol}" if values.imag.any() else symbol
            values = values.real
        if np.ptp(values):
            drives[symbol] = Drive(*_thinned(times, values), unit)
        if len(drives) == _MOST_DRIVES:
            break
    return drives


def _parameters(device: Device) -> Iterator[tuple[str, Waveform, Callable[[Array], Array], str]]:
    """Yield each parameter that may move.

    Each comes as its symbol, the waveform that moves it, a function that gives its values at an
    array of times, and its unit. A device of sites has those of its run-file keys. Any other has
    each lead's μ and largest Γ, and the coefficients of the terms of H.
    """
    units = device.units
    settings = device.run_file
    if settings is not None:
        for key, signal in device._signals.items():
            unit = units.voltage if key[0] in ("bias", "gates") else units.of(kind_of(key))
            yield symbol_of(key, len(settings["sites"])) or key[-1], signal, signal.sampled, unit
        return
    for lead in device.leads:
        yield f"μ_{lead.name}", lead.mu, lead.mu.sampled, units.energy

        def width(times: Array, channels: Callable[[float], Array] = lead.channels) -> Array:
            return np.array([(abs(channels(t)) ** 2).sum(axis=0).max() for t in times.tolist()])

        for waveform in {id(x): x for x in lead.modulation}.values():
            yield f"Γ_{lead.name}", waveform, width, units.energy
    for term, waveform in enumerate(device.hamiltonian.waveforms):
        if not isinstance(waveform, MatrixFunction):
            yield f"f_{term}", waveform, waveform.sampled, ""


def _sample_times(motions: list[Motion], start: float, stop: float) -> Array:
    """Return times on both sides of every jump, and enough of them in every smooth stretch."""
    first = math.nextafter(start, -math.inf) if start else BEFORE
    times = []
    for begin, end, step in motions:
        if begin > stop or end < start:
            continue
        begin = max(begin, start)
        end = min(end, stop)
        times += [math.nextafter(begin, -math.inf) if begin else BEFORE, begin, end]
        bin_count = math.ceil(_BINS * (end - begin) / (stop - start)) if end > begin else 0
        count = math.ceil(_PER_STEP * (end - begin) / step)
        if count <= _MOST_PER_BIN * bin_count:
            times += np.linspace(begin, end, count).tolist() if count else []
        else:
            # There are too many periods to draw, but a whole one in each bin gives their envelope.
            bins = np.linspace(begin, end, bin_count, endpoint=False)
            times += (bins[:, None] + step / _PER_STEP * np.arange(_MOST_PER_BIN)).ravel().tolist()
    return np.unique(np.clip([first, start, stop, *times], first, stop)) if times else np.zeros(0)


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the samples, or if they are too many each bin's first, last, least and greatest."""
    if times.size <= 4 * _BINS:
        return times, values
    bins = np.minimum((times - times[0]) / np.ptp(times) * _BINS, _BINS - 1).astype(int)
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    ends = np.append(firsts, np.append(firsts[1:], times.size) - 1)
    chosen = np.union1d(ends, np.lexsort((values, bins))[ends])
    return times[chosen], values[chosen]
