"""Every warning, note and statement on trust that a result can carry, with its wording.

A *diagnostic* is a record of one finding: its `Kind`, and the *facts* that fill that kind's
sentence. Calling a kind makes one:

    Kind.GROWING_MODE(method="scba", time=2.5, unit="ps")

It stays a record through sweeps, checkpoints and result files, so that findings can be counted and
merged. `Diagnostic.sentence` turns it into words for the finished result. Most findings are made in
`assessment/`.

The table of all kinds is the class `Kind`, near the end. The functions before it word the sentences
that are more than a template.
"""

import math
import string
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from dynamics.limits import MAX_POINTS
from dynamics.prefixes import handy_unit


class Level(Enum):
    """How grave a diagnostic is, and so whether it is shown as a warning, a note or on trust."""

    FAILURE = auto()  # a warning that the result is wrong, which the statement on trust mentions
    WARNING = auto()  # a warning that the result is incomplete, or may mislead
    NOTE = auto()  # a fact about the input or the numerics
    TRUST = auto()  # how far the method can be expected to hold


class Diagnostic(NamedTuple):
    """One finding about a result. It holds only what JSON can, so that it can be stored."""

    name: str  # the name of its `Kind`
    facts: dict[str, Any]  # the numbers and words that fill its sentence

    @property
    def kind(self) -> "Kind":
        return Kind[self.name]

    @property
    def subject(self) -> tuple[Any, ...]:
        """A key that is the same for two diagnostics which differ only in their numbers."""
        return self.name, *(self.facts.get(fact) for fact in ("lead", "cause", "of_steady_state"))

    @property
    def sentence(self) -> str:
        wording = self.kind.value[1]
        text = wording(**self.facts) if callable(wording) else _fill(wording, **self.facts)
        return f"In the steady state: {text}" if self.facts.get("of_steady_state") else text


class _Formatter(string.Formatter):
    """A formatter in which `{unit!u}` is the unit after a space, or nothing in natural units."""

    def convert_field(self, value: Any, conversion: str | None) -> Any:
        return f" {value}".rstrip() if conversion == "u" else value


_fill = _Formatter().format


def _outcome(tier: int | None, error: float, remedy: str = "") -> str:
    """Return the sentences on how far an unfinished job came, followed by any `remedy`."""
    size = f"is estimated at {error:.1e}" if math.isfinite(error) else "is unknown"
    text = (
        f"The result goes to tier {tier}, and its error {size}." if tier else f"Its error {size}."
    )
    return f"{text} {remedy}".rstrip()


def _aliased(points: float, period: float, unit: str, enough: int, **_: Any) -> str:
    remedy = f"Ask for {enough:,} points" if enough <= MAX_POINTS else "Ask for a shorter run"
    return _fill(
        "The output times sample the drive only {points:.2g} times a period ({period:.4g}"
        "{unit!u}). Each value is right, but a curve through them is aliased, and can show a slow "
        "wave that is not there. {remedy}, or for the periodic state.",
        points=points,
        period=period,
        unit=unit,
        remedy=remedy,
    )


def _missed_transient(begins: float, start: float, stop: float, points: int, unit: str) -> str:
    def time(value: float) -> str:
        handy, size = handy_unit(unit, value)
        return f"{value / size:.10g} {handy}".rstrip()

    remedy = f"{points:,} even times from t = {time(start)} to {time(stop)}"
    if not start:
        t_max = f'"{time(stop)}"' if unit else time(stop)
        remedy += f" (in a run file, t_max = {t_max} and points = {points})"
    return (
        f"The output times miss a transient that begins at t = {time(float(f'{begins:.3g}'))}. "
        f"Each value is right, but a curve through them is not. To see it, ask for {remedy}."
    )


def _too_short(run: float, relaxation: float, unit: str) -> str:
    remedy = "Check the units of the times."
    if unit:
        remedy = f'Bare times are in {unit}, not seconds; a run file also takes t_max = "1 ns".'
    return _fill(
        "The run lasts {run:.3g}{unit!u}, over a million times less than the {relaxation:.3g}"
        "{unit!u} in which the device relaxes, so nothing happens in it. {remedy}",
        run=run,
        relaxation=relaxation,
        unit=unit,
        remedy=remedy,
    )


def _missed(method: str, tolerance: float, tier: int, error: float, remedy: str, **_: Any) -> str:
    return f"'{method}' missed the tolerance {tolerance:g}. {_outcome(tier, error, remedy)}"


def _interrupted(method: str, tier: int | None, error: float, **_: Any) -> str:
    if math.isfinite(error):
        return f"'{method}' was interrupted. {_outcome(tier, error)}"
    stopped = f"'{method}' was interrupted" + (f" at tier {tier}" if tier else "")
    return f"{stopped}, and its error was not checked."


def _coupling_over_kT(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return "Here kT = 0. " if ratio == math.inf else f"Here Γ/kT = {ratio:.3g}. "


def _advice_to_converge(is_hard: bool) -> str:
    advice = "'converged' has an error bar that includes the approximation"
    return advice + (", but may miss its tolerance here." if is_hard else ".")


def _measured(
    ratio: float | None,
    count: int,
    where: str,
    method: str,
    typical: float,
    worst: float,
    is_colder: bool,
    is_hard: bool,
    **_: Any,
) -> str:
    """Return the sentences on a method's `typical` and `worst` measured errors, in percent.

    They were measured on `count` devices in the regime `where`. `ratio` is this device's Γ/kT,
    `is_colder` says that it is colder than any of them, and `is_hard` that `converged` may miss on
    it.
    """
    sizes = [f"{error:,.0f}" if error >= 10 else f"{error:.2g}" for error in (typical, worst)]
    colder = "; a colder device can be worse" if is_colder else ""
    return (
        f"{_coupling_over_kT(ratio)}On {count} interacting devices {where}, '{method}' was "
        f"typically {sizes[0]}% off, and at worst {sizes[1]}%{colder}. "
        + _advice_to_converge(is_hard)
    )


def _not_measured(ratio: float | None, method: str, difference: str, is_hard: bool) -> str:
    return (
        f"{_coupling_over_kT(ratio)}The error of '{method}' has not been measured on devices "
        f"{difference}. {_advice_to_converge(is_hard)}"
    )


class Kind(Enum):
    """The table of all findings. Each has a `Level` and a wording.

    The wording is a template to be filled with the facts, or a function that takes them and returns
    the sentence. Result files hold the names of kinds and of their facts, so neither may be
    renamed.
    """

    MISSED = Level.FAILURE, _missed
    INTERRUPTED = Level.FAILURE, _interrupted
    FAILED = Level.FAILURE, "'{method}' failed. {reason}"
    NEGATIVE_POPULATION = (
        Level.FAILURE,
        "'{method}' gives a negative population: the lowest eigenvalue of ρ is {lowest:.3g}. This "
        "is a failure of the approximation, not of the numerics; compare with 'converged'.",
    )
    NEGATIVE_POPULATION_OF_CUT = (
        Level.FAILURE,
        "'{method}' gives a negative population: the lowest eigenvalue of ρ is {lowest:.3g}. Its "
        "true error is at least that large; tighten the tolerance.",
    )
    NEGATIVE_SPECTRUM = (
        Level.FAILURE,
        "'{method}' gives a negative spectral function, down to {lowest:.3g}. This is a failure of "
        "the approximation, not of the numerics.",
    )
    NEGATIVE_NOISE = (
        Level.FAILURE,
        "'{method}' gives a negative noise. This is a failure of the approximation.",
    )
    GIVES_OUT_POWER = (
        Level.FAILURE,
        "'{method}' gives a negative resistance at ω = {omega:.4g}{unit!u}, though a device in "
        "equilibrium can only absorb power. This is a failure of the approximation; compare with "
        "'converged'.",
    )
    EQUILIBRIUM_CURRENT = (
        Level.FAILURE,
        "'{method}' carries a current of {current:.3g}{unit!u} between leads in equilibrium, where "
        "the true current is zero. Its other currents are uncertain by at least as much.",
    )
    AGAINST_THE_BIAS = (
        Level.FAILURE,
        "'{method}' carries a current of {current:.3g}{unit!u} against the bias, which the second "
        "law forbids between leads of equal temperature. This is a failure of the approximation, "
        "and the current is wrong by more than its own size.",
    )
    NEGATIVE_CONDUCTANCE = (
        Level.FAILURE,
        "'{method}' gives a negative conductance of {lowest:.3g} e²/h in equilibrium, so that a "
        "small current would flow against the bias. This is a failure of the approximation.",
    )
    ABOVE_THE_CHANNELS = (
        Level.FAILURE,
        "'{method}' gives a conductance of {quanta:.3g} e²/h, above the {limit:g} e²/h that the "
        "channels of the leads allow. This is a failure of the approximation: it gives the levels "
        "too little width.",
    )
    LOST_TRACE = (
        Level.FAILURE,
        "'{method}' gives a density matrix with the trace {trace:.6g}, where the equations keep it "
        "at 1. The numerics have failed, and none of this result can be trusted.",
    )
    GROWING_MODE = (
        Level.FAILURE,
        "'{method}' has a growing mode here, which gains a factor e in a time of {time:.3g}"
        "{unit!u}: its steady state is unstable, and later times cannot be trusted. Use "
        "'converged'.",
    )
    TOO_FEW_LEVELS = (
        Level.FAILURE,
        "The vibration is cut to {levels} levels, and the top ones matter: {share:.1%} of the "
        "state or of its tunneling is affected, and the result can be off by more. Raise `levels` "
        "or leave it out; `damping` also keeps the vibration low.",
    )
    TOO_FEW_LEVELS_FOR_STEPS = (
        Level.FAILURE,
        "The vibration's {levels} levels serve for slow changes only. Within a few ħ/kT of a "
        "sudden start or step, currents can be off by a percent or more; for those times, set "
        "levels={enough}.",
    )
    CROSS_CHECK_DIFFERS = (
        Level.FAILURE,
        "The ω-integral and the elimination differ by {difference:.1e}, more than their tolerance "
        "allows. Either may be wrong by that much.",
    )

    NO_HEAT = (
        Level.WARNING,
        "'{method}' has no usable heat current, so it is left out: without the exchange term it is "
        "far too large, and grows with the bandwidth. Use 'heom2' or 'converged' for heat.",
    )
    POOR_NOISE = (
        Level.WARNING,
        "The noise of '{method}' is poor when the bias is below about 10 Γ and kT is below Γ, as "
        "here: it can be several times too large. Use 'heom2' or 'converged' for it.",
    )
    ALIASED = Level.WARNING, _aliased
    MISSED_TRANSIENT = Level.WARNING, _missed_transient
    TOO_SHORT = Level.WARNING, _too_short
    ODD_LENGTH = (
        Level.WARNING,
        "A {cause} lasts {length:.3g}{unit!u} and the run {run:.3g}{unit!u}, over a million times "
        "apart. Check their units; for a table, set time_unit, and unit if its values have none.",
    )
    MOVES_EARLY = (
        Level.WARNING,
        "A table moves before t = 0, which the run does not see. To keep all of it, set start = "
        "{start:.10g}{unit!u}.",
    )
    COARSE_SPECTRUM = (
        Level.WARNING,
        "A peak near ω = {omega:.4g}{unit!u} is narrower than the spacing of the energies there, "
        "{gap:.2g}{unit!u}. Each value is right, but a curve through them misses its height and "
        "weight. Ask for more energies.",
    )

    INPUT = Level.NOTE, "{text}"  # how a table or a model was read, in the words of its reader
    CANNOT_TELL_FROM_ZERO = (
        Level.NOTE,
        "The {cause} of {leads} cannot be told from zero, so the tolerance applies to an absolute "
        "floor there.",
    )
    KNOWN_ROUGHLY = (
        Level.NOTE,
        "The {cause} of {leads} is so small that its uncertainty is {share:.2g} of it: the "
        "tolerance was met only on an absolute floor. A tighter tolerance lowers that floor.",
    )
    ROUGH_WHERE_SMALL = (
        Level.NOTE,
        "Where the {cause} is small, its uncertainty is up to {share:.2g} of it: the tolerance was "
        "met only relative to its peak.",
    )
    SLIGHTLY_NEGATIVE = (
        Level.NOTE,
        "The lowest eigenvalue of ρ is slightly negative, {lowest:.2g}, so populations as small as "
        "that mean nothing.",
    )
    HOT_JUMPS = (
        Level.NOTE,
        "The jump operators (such as dephasing and spin_flip) act as an infinitely hot bath. Here "
        "they excite the system beyond what kT and the bias could.",
    )
    HOT_JUMPS_DRIVE = (
        Level.NOTE,
        "The jump operators (such as dephasing and spin_flip) act as an infinitely hot bath. Here "
        "they drive a current of {current:.3g}{unit!u} at zero bias.",
    )
    BATHS_DRIVE = (
        Level.NOTE,
        "The baths drive a current of {current:.3g}{unit!u} at zero bias. If they have the leads' "
        "kT, that is an artefact: they do not see the width that the leads give the levels.",
    )
    KEEPS_DRIVING = (
        Level.NOTE,
        "The drive does not come to rest. If it repeats, `scba periodic` (periodic_state in "
        "Python) gives the state that the device settles into.",
    )
    SHARP_EDGE = (
        Level.NOTE,
        "Lead {lead} is at kT = 0; its Fermi edge was resolved to {width:.1e}{unit!u}.",
    )
    FITTED_BAND = (
        Level.NOTE,
        "The band of lead {lead} was fitted with {poles} poles; the error of the fit is at most "
        "{largest:.1e} of its peak, and {mean:.1e} on average.",
    )
    SCANNED = (
        Level.NOTE,
        "Python functions of time were scanned in steps of {step:.2g}; give the ends of any "
        "shorter feature in dyn.Function(f, edges=[…]).",
    )
    ENDLESS_HEAT = (
        Level.NOTE,
        "The heat current of lead {lead} has no finite value: jump operators and baths lift "
        "electrons to any height in a wide band. Give that lead a bandwidth.",
    )
    SUDDEN_HEAT = (
        Level.NOTE,
        "The heat current of lead {lead} has no finite limit at {count} of the times: in a wide "
        "band it has none while a coupling changes, nor at the first instant of a start that is "
        "not the steady state. Give that lead a bandwidth.",
    )
    NO_STEADY_CHARGE = Level.NOTE, "A steady state has no transferred charge; it grows as I·t."
    SOLVED_AS_EXACT = Level.NOTE, "There are no interactions, so this is the result of 'exact'."
    REPEATED = Level.NOTE, "The saved state did not suffice, so the run was repeated from t = 0."
    REPEATED_BY_CUTS = Level.NOTE, "'converged' keeps no state, so the run was repeated from t = 0."

    SHOWS_FAILURE = Level.TRUST, "This result itself shows a failure."
    ERROR_IS_WHOLE = (
        Level.TRUST,
        "Its error bar includes the approximation, as well as the numerics.",
    )
    ERROR_OMITS_BATHS = (
        Level.TRUST,
        "Its error bar includes the approximation of the leads, as well as the numerics. It takes "
        "for granted that the baths are weak and have no memory.",
    )
    NO_LEADS = (
        Level.TRUST,
        "With no leads, every method solves the same Lindblad equation. It takes for granted that "
        "any baths are weak and have no memory.",
    )
    FREE = Level.TRUST, "Exact for currents and occupations, as there are no interactions."
    QUADRATIC = Level.TRUST, "Exact for currents and occupations, as H is quadratic."
    QUADRATIC_WITH_WARNING = (
        Level.TRUST,
        "Exact for currents and occupations, as H is quadratic. The warning concerns only what "
        "involves two or more electrons, such as the many-body ρ and the noise.",
    )
    QUADRATIC_IN_NARROW_BAND = (
        Level.TRUST,
        "Off by ten percent or so if a band is as narrow as 2Γ. H is quadratic, so 'converged' "
        "gives the true result.",
    )
    MEASURED = Level.TRUST, _measured
    NOT_MEASURED = Level.TRUST, _not_measured
    COLD_NOISE = Level.TRUST, "With kT below Γ and a bias below 10 Γ, C2 can be off by 40% or more."
    FAILURES_AMONG_POINTS = Level.TRUST, "{count} of the {total} points show a failure."
    WORST_POINTS = Level.TRUST, "The method is least reliable at {count} of the {total} points."

    def __call__(self, **facts: Any) -> Diagnostic:
        return Diagnostic(self.name, facts)

    @property
    def level(self) -> Level:
        return self.value[0]


def sentences(diagnostics: Iterable[Diagnostic], *levels: Level) -> list[str]:
    """Return the sentences of the `diagnostics` at these `levels`, in order and each only once."""
    chosen = (diagnostic for diagnostic in diagnostics if diagnostic.kind.level in levels)
    return list(dict.fromkeys(diagnostic.sentence for diagnostic in chosen))


def at_points(diagnostic: Diagnostic, count: int, total: int, first: str) -> str:
    """Return the sentence for a finding at `count` of the `total` points of a sweep.

    `first` names the first of those points, and the `diagnostic` holds the numbers found there.
    """
    return f"At {count} of {total} points, first at {first}: {diagnostic.sentence}"
