"""Choose a method's space, and refuse what the method cannot do before anything runs."""

from collections.abc import Sequence

from dynamics.arrays import Array
from dynamics.device.device import Snapshot
from dynamics.errors import InputError
from dynamics.grids.scales import Scales, band_seen_from_mu
from dynamics.hierarchy.base import HilbertSpace
from dynamics.hierarchy.many_body import ManyBodySpace
from dynamics.hierarchy.one_particle import OneParticleSpace
from dynamics.methods import check_method, tiers


class SeveralSteadyStates(InputError):
    """Asking for "the" steady state has no answer."""


def space_for(
    method: str, snapshots: Sequence[Snapshot], start: Array | None = None
) -> HilbertSpace:
    if not any(snapshot.coupling for snapshot in snapshots):
        raise InputError("Every lead's gamma is zero; couple at least one lead.")
    if check_method(method) == "exact":
        return OneParticleSpace(list(snapshots))
    if tiers(method) <= 2:
        return ManyBodySpace(method, snapshots, start)
    for lead, mu in zip(snapshots[0].device.leads, snapshots[0].mu, strict=True):
        if band_seen_from_mu(lead, mu, 0.03).flat:
            raise InputError(
                f"'{method}' runs on QuTiP's HEOMSolver, which has no wide-band limit. Give lead "
                f"{lead.name} a bandwidth, or use 'heom2'."
            )
    from dynamics.hierarchy.deep import DeepSpace

    return DeepSpace(method, snapshots, start)


def scales_of(space: HilbertSpace, snapshots: Sequence[Snapshot], **times: float) -> Scales:
    return Scales.of(snapshots, [space.transitions(snapshot) for snapshot in snapshots], **times)


def require_unique_steady_state(space: HilbertSpace, snapshot: Snapshot, remedy: str) -> None:
    if not space.has_unique_steady_state(snapshot):
        raise SeveralSteadyStates(
            "This device has more than one steady state: part of it never reaches a lead (a dark "
            "state, an uncoupled orbital or vibration), so the outcome depends on the start. "
            f"{remedy}"
        )
