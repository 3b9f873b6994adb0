"""The table of methods.

A method says how many tiers of auxiliary operators are kept, and how its error is controlled. The
rest of the code asks a `Method` for those properties, and never tests its name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from dynamics.checks import suggestion
from dynamics.errors import InputError

DEFAULT_METHODS = ("born", "scba")
DEFAULT_TOLERANCE = 1e-4
DEEPEST_TIER = 12


class Refinement(Enum):
    """The way in which a method's result is made more exact, until it meets its tolerance."""

    GRIDS = auto()  # by ever finer expansions of the leads in poles
    TIERS = auto()  # likewise at tier 2, to which the deeper tiers are added as corrections
    CUTS = auto()  # by keeping ever more auxiliary operators, in the order of their weight


class Lack(Enum):
    """Something that a method cannot give."""

    SPECTRUM = auto()  # the spectral function
    HEAT = auto()  # a usable heat current
    REAL_GRID = auto()  # a run on real frequencies in place of poles
    COLD_NOISE = auto()  # the right noise at a low bias and temperature
    FREE_NARROW_BAND = auto()  # the exact result without interactions, if a band is not wide


class Look(NamedTuple):
    """How a method is drawn. Both colour and dashes tell it apart, so that it shows in grey too."""

    label: str
    colour: str | None  # None stands for the colour of the text.
    dashes: tuple[float, ...]
    hatch: str | None


@dataclass(frozen=True, eq=False)
class Method:
    """One approximation to the hierarchy of equations, as a user chooses it by `name`."""

    name: str
    look: Look
    depth: int  # the tiers of auxiliary operators that it keeps, at most
    exchange: bool = True  # whether any of an operator's modes can leave it, or only the newest
    has_memory: bool = True  # if not, the first tier follows ρ at once
    is_one_particle: bool = False  # whether it follows ⟨a†a⟩ in place of the many-body ρ
    refinement: Refinement = Refinement.GRIDS
    tolerance: float = DEFAULT_TOLERANCE  # by default
    lacks: tuple[Lack, ...] = ()

    @property
    def error_covers_truncation(self) -> bool:
        """Whether its error is the distance from the truth, and not only from its own limit."""
        return self.refinement is Refinement.CUTS


# The colours are Okabe and Ito's, then Tol's: both stay distinct for colour-blind readers.
_DEEP_LOOKS = {
    3: ("#D55E00", (4, 1.2, 1, 1.2, 1, 1.2), "--"),
    4: ("#56B4E9", (10, 2), "||"),
    5: ("#882255", (8, 1.2, 3, 1.2), "++"),
    6: ("#999933", (1, 1, 1, 4), "oo"),
    7: ("#332288", (4, 1, 4, 1, 1, 1), "/"),
    8: ("#AA4499", (3, 4), "\\"),
    9: ("#8C510A", (8, 1, 1, 1, 1, 1, 1, 1), "x"),
}

MARKOV = Method(
    "markov",
    Look("Markov", "#CC79A7", (1, 1.4), ".."),
    depth=1,
    has_memory=False,
    lacks=(Lack.SPECTRUM, Lack.REAL_GRID),
)
BORN = Method("born", Look("Born", "#E69F00", (4, 1.8), "//"), depth=1, lacks=(Lack.SPECTRUM,))
SCBA = Method(
    "scba",
    Look("SCBA", "#0072B2", (6, 1.4, 1.2, 1.4), "\\\\"),
    depth=2,
    exchange=False,
    lacks=(Lack.HEAT, Lack.COLD_NOISE, Lack.FREE_NARROW_BAND),
)
HEOM2 = Method("heom2", Look("HEOM-2", "#009E73", (2, 1.2), "xx"), depth=2)
# These are the fixed tiers, by their depth. Those beyond 9 are not offered, but reference
# solutions and older result files hold them.
HEOM = {2: HEOM2} | {
    depth: Method(
        f"heom{depth}",
        Look(f"HEOM-{depth}", *_DEEP_LOOKS[min(depth, 9)]),
        depth,
        refinement=Refinement.TIERS,
        lacks=(Lack.REAL_GRID,),
    )
    for depth in range(3, DEEPEST_TIER + 1)
}
CONVERGED = Method(
    "converged",
    Look("converged", None, (14, 2), None),
    DEEPEST_TIER,
    refinement=Refinement.CUTS,
    tolerance=1e-2,
    lacks=(Lack.REAL_GRID,),
)
EXACT = Method("exact", Look("exact", "#666666", (1, 3), "*"), depth=2, is_one_particle=True)

# The order is from the roughest method to the best.
METHODS = {method.name: method for method in (MARKOV, BORN, SCBA, *HEOM.values(), CONVERGED, EXACT)}
OFFERED = [
    method
    for method in METHODS.values()
    if method.refinement is not Refinement.TIERS or method.depth <= 9
]
_SUGGESTED = [method.name for method in (MARKOV, BORN, SCBA, HEOM2, EXACT, CONVERGED, HEOM[4])]


def method_named(name: Any, argument: str = "method") -> Method:
    """Return the method of this `name`. An error speaks of the user's `argument`."""
    if isinstance(name, str) and METHODS.get(name) in OFFERED:
        return METHODS[name]
    raise InputError(f"{argument}: {name!r} is unknown. {suggestion(name, _SUGGESTED)}")


def check_methods(names: Any, argument: str = "methods") -> tuple[str, ...]:
    """Return a user's list of methods as a tuple of names, each of which is known and distinct."""
    if isinstance(names, str) or not isinstance(names, Sequence) or not names:
        raise InputError(f'{argument} must be a list such as ["born", "scba"], not {names!r}.')
    checked = tuple(method_named(name, argument).name for name in names)
    if len(set(checked)) < len(checked):
        raise InputError(f"{argument} lists a method twice; name each once.")
    return checked


def rank(name: str) -> int:
    """Return a number that is larger for a method that is nearer to the truth."""
    return list(METHODS).index(name)
