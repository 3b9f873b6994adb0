"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dynamics.cli.status import BAD_INPUT
from dynamics.version import __version__


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return _parser().parse_args(_joined(arguments))


def _joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take the -5:5:101 of `--omega -5:5:101` for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--omega"] and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scba",
        description="Transient quantum transport with memory. Try: scba run --out quench",
        epilog="Exit status: 0 done, 1 a computation failed or missed its tolerance, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"scba {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *, out: str = "required") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose)
        sub.add_argument(
            "file",
            type=Path,
            nargs="?" if name == "run" else None,
            metavar="FILE",
            help="a TOML run file, or a result.nc to take the input from",
        )
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="replace a value of the run file, such as sites.dot.U=4",
        )
        if out != "none":
            sub.add_argument(
                "--out", type=Path, required=out == "required", metavar="DIR", help="where to write"
            )
            sub.add_argument("--force", action="store_true", help="replace an earlier result there")
            sub.add_argument(
                "--uncertainty",
                action="store_true",
                help="add a column NAME_error for each quantity",
            )
        return sub

    run = command("run", "currents and occupations over time; without FILE, a built-in quench")
    run.add_argument(
        "--continue-from", type=Path, metavar="RESULT", help="go on from the end of an earlier run"
    )
    steady = command("steady", "the steady state at the final parameters", out="none")
    periodic = command("periodic", "the state that a periodic drive settles into", out="optional")
    for sub in (steady, periodic):
        sub.add_argument("--json", action="store_true", help="print JSON")
    steady.add_argument(
        "--cross-check", action="store_true", help="add scba as an integral over ω, with no fit"
    )
    spectrum = command("spectrum", "the spectral function of the steady state")
    admittance = command("admittance", "the response of the steady state to a small drive")
    noise = command("noise", "the spectrum of the currents' fluctuations")
    for sub in (spectrum, admittance, noise):
        sub.add_argument("--omega", required=True, metavar="LO:HI:N", help="the energies ħω")
    sweep = command("sweep", "steady states, periodic states or runs over one or two keys")
    conductance = command("conductance", "dI/dV at zero bias, over a gate or any one or two keys")
    for sub in (sweep, conductance):
        sub.add_argument(
            "--over",
            action="append",
            required=True,
            metavar="KEY=LO:HI:N",
            help="or LO:HI:N:log, or A,B,C; KEY,KEY moves several keys together; once or twice",
        )
    what = sweep.add_mutually_exclusive_group()
    what.add_argument("--transient", action="store_true", help="a whole run at each point")
    what.add_argument("--periodic", action="store_true", help="means over a period at each point")
    what.add_argument("--admittance", metavar="OMEGA", help="the response at this ħω at each point")
    for sub in (admittance, sweep):
        sub.add_argument("--drive", metavar="KEY", help="what oscillates (default: bias)")
    for sub in (periodic, sweep):
        sub.add_argument("--period", metavar="T", help="where the waveforms do not give it")
    for sub in (steady, sweep):
        sub.add_argument(
            "--cumulants", type=int, metavar="N", help="add C1 to CN and the Fano factor"
        )
    for where in (sub.add_mutually_exclusive_group() for sub in (sweep, conductance)):
        where.add_argument(
            "--workers", type=int, metavar="N", help="processes (default: all cores)"
        )
        where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    _add_plot(commands.add_parser("plot", help="draw a saved result again, or overlay several"))
    example = commands.add_parser("example", help="list the built-in run files, or print one")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _add_plot(plot: argparse.ArgumentParser) -> None:
    def listed(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    add = plot.add_argument
    add("result", type=Path, nargs="+", metavar="RESULT", help="a result.nc, or its folder")
    add("--out", type=Path, metavar="PATH", help="a folder, or a .png, .pdf or .svg")
    add("--force", action="store_true", help="replace an earlier picture")
    add(
        "--quantity",
        type=listed,
        action="extend",
        metavar="NAME,…",
        help="current, occupation, heat, charge, spin, dIdV, conductance (in e²/h), fano, C2, …",
    )
    add("--methods", type=listed, action="extend", metavar="NAME,…", help="only these methods")
    add("--lead", action="append", metavar="NAME", help="only this lead; may be repeated")
    add("--orbital", action="append", metavar="NAME", help="only this orbital; may be repeated")
    add("--scale", choices=("linear", "log", "symlog"), help="of the quantity")
    add("--log-time", action=argparse.BooleanOptionalAction, help="logarithmic time")
