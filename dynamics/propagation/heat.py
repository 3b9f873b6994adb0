"""The instants at which a wide band's heat current is not finite."""

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.scales import band_seen_from_mu
from dynamics.propagation.protocol import Protocol

_ROUNDING = 1e-12


def heat_has_no_limit(protocol: Protocol, is_sudden: bool) -> Array:
    """As (output time, lead). It grows with the bandwidth whenever a coupling changes.

    A start without correlations `is_sudden`: it switches every coupling on at t = 0.
    """
    times, leads = protocol.times, protocol.device.leads
    found = np.zeros((times.size, len(leads)), bool)
    handed_over = protocol.before_taking_over
    taken_over = Snapshot(protocol.device, protocol.takes_over)
    for index, (own, lead) in enumerate(zip(found.T, leads, strict=True)):
        if band_seen_from_mu(lead, protocol.before.mu[index], 0.1).flat:
            own |= (times == 0) & is_sudden
            jump = np.abs(taken_over.gamma(index) - handed_over.gamma(index)).max()
            own |= (times == protocol.takes_over) & (jump > _ROUNDING * taken_over.coupling)
            for waveform in {id(x): x for x in lead.modulation}.values():
                for start, stop, _ in waveform.motions(np.append(protocol.origin, times)):
                    own[np.searchsorted(times, start) : np.searchsorted(times, stop, "right")] = (
                        True
                    )
    return found
