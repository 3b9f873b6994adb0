"""Take an evolution through its segments, each in the way that suits it."""

from dynamics.device.schedule import Segment
from dynamics.propagation.constant import exponentiate
from dynamics.propagation.driven import Stepper
from dynamics.propagation.evolution import Evolution


def pass_through(
    evolution: Evolution, segments: list[Segment], stepper: Stepper, stepped_up_to: float = 0.0
) -> None:
    """Constant stretches no longer than `stepped_up_to` are stepped through as well."""
    for segment in segments:
        if segment.start == segment.stop:
            if evolution.done < evolution.times.size:
                evolution.record_state(segment.at(segment.start))
        elif segment.smooth or segment.stop - segment.start <= stepped_up_to:
            stepper.step_through(segment)
        else:
            exponentiate(evolution, segment)
        evolution.report(segment.stop)
