"""The instants at which a wide band's heat current is not finite."""

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.scales import band_seen_from_mu
from dynamics.propagation.protocol import Protocol
from dynamics.waveforms.base import BEFORE


def heat_has_no_limit(protocol: Protocol, is_sudden: bool) -> Array:
    """As (output time, lead). It grows with the bandwidth whenever a coupling changes.

    A start without correlations `is_sudden`: it switches every coupling on at t = 0.
    """
    times, leads = protocol.times, protocol.device.leads
    found = np.zeros((times.size, len(leads)), bool)
    for own, lead, mu in zip(found.T, leads, protocol.before.mu, strict=True):
        if band_seen_from_mu(lead, mu, 0.1).flat:
            own |= (times == 0) & is_sudden
            for waveform in {id(x): x for x in lead.modulation}.values():
                own |= (times == 0) & (waveform(BEFORE) != waveform(0.0))
                for start, stop, _ in waveform.motions(np.append(protocol.origin, times)):
                    own[np.searchsorted(times, start) : np.searchsorted(times, stop, "right")] = (
                        True
                    )
    return found
