"""How far a method can be trusted, from the errors that it showed on devices like this one."""

import re
from collections.abc import Sequence

from dynamics.accuracy.measured import MEASURED
from dynamics.accuracy.regimes import coldest, regime_of
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.base import HilbertSpace
from dynamics.hierarchy.fock import FockSpace
from dynamics.methods import tiers

_WHERE = {
    "weak": "with Γ/kT up to 0.3",
    "warm": "with Γ/kT from 0.3 to 2",
    "cold": "with Γ/kT from 2 to 10",
    "very cold": "with Γ/kT from 10 to 50",
    "blockade": "in blockade",
    "blockade in a field": "in blockade in a field",
}
_FAILED = "This result itself shows a failure."
_CHECK = "'converged' gives the true result."
_COLDEST_MEASURED = 50.0
_FIGURES = re.compile(r"typically ([\d.,e-]+)% off, and at worst ([\d.,e-]+)%")


def trust(method: str, space: HilbertSpace, snapshots: Sequence[Snapshot], warned: bool) -> str:
    """If the result has `warned` of a breakdown, that goes before any expectation."""
    if method == "converged":
        if warned:
            return f"{_FAILED} Heed what is reported with it."
        return "Its error bar includes the approximation, as well as the numerics."
    caution = f"{_FAILED} " * warned
    if not isinstance(space, FockSpace):
        return "Exact for currents and occupations, as there are no interactions."
    device, some = snapshots[0].device, snapshots[:: 1 + len(snapshots) // 4]
    if tiers(method) > 1 and not device.is_dissipative:
        is_wide = all(lead.band is None for lead in device.leads)
        if all(x.device.hamiltonian.is_quadratic(x.t) for x in some):
            if method != "scba" or is_wide:
                return f"{caution}Exact for currents and occupations, as H is quadratic."
            return (
                f"{caution}Off by ten percent or so if a band is as narrow as 2Γ. H is quadratic, "
                f"so {_CHECK}"
            )
    regime, kT = regime_of(space, snapshots), coldest(snapshots)
    count, errors = MEASURED[regime]
    # Deeper tiers were not measured, so the even tier below speaks for them.
    measured = method if method in errors else "heom4"
    typical, worst = (f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in errors[measured])
    coupling = max(snapshot.coupling for snapshot in snapshots)
    here = f"Γ/kT = {coupling / kT:.3g}" if kT else "kT = 0"
    beyond = "; a colder one can be worse" * (coupling > _COLDEST_MEASURED * kT)
    return (
        f"{caution}Here {here}. On {count} interacting devices {_WHERE[regime]}, '{measured}' was "
        f"typically {typical}% off, and at worst {worst}%{beyond}. {_CHECK}"
    )


def summarize(sentences: Sequence[str]) -> str:
    """One sentence for the points of a sweep: that of the regime where the method does worst."""
    distinct = list(dict.fromkeys(sentences))
    if len(distinct) < 2:
        return "".join(distinct)

    def gravity(sentence: str) -> tuple[float, int]:
        figures = _FIGURES.search(sentence)
        return float(figures[2].replace(",", "")) if figures else 0.0, _FAILED in sentence

    worst = max(distinct, key=gravity)
    count = sum(gravity(sentence)[0] == gravity(worst)[0] for sentence in sentences)
    if not gravity(worst)[0]:
        return f"At {sum(x == worst for x in sentences)} of {len(sentences)} points: {worst}"
    plain = re.sub(r"^.*?Here [^ ]+ = [^ ]+ ", "", worst)
    warned = sum(_FAILED in sentence for sentence in sentences)
    caution = f"{warned} points show a failure. " * (warned > 0)
    where = f"Least at {count} of {len(sentences)} points. " * (count < len(sentences))
    return caution + where + plain
