"""The entry point of the command `scba`: its flags, and how each error becomes an exit status.

Loading SciPy takes a noticeable time. So this file imports the numerics only after the flags and
the keys of the run file have been checked, and a slip or `--help` is answered at once.
"""

import argparse
import errno
import io
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dynamics.cli.terminal import BAD_INPUT, DONE, FAILED, INTERRUPTED, SPELL_OUT, say, tell
from dynamics.errors import ConvergenceError, InputError, PhysicsWarning
from dynamics.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these `arguments`, or with `sys.argv`, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # A console may lack Greek letters.
    options = _parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if threading.current_thread() is threading.main_thread():
        # A batch system's time limit should keep as much as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhysicsWarning)  # Each command prints its own.
            warnings.showwarning = _show_warning
            return _dispatch(options)
    except InputError as error:
        return _fail(BAD_INPUT, error)
    except ConvergenceError as error:
        return _fail(FAILED, error)
    except MemoryError:
        return _fail(FAILED, "Out of memory. Use a cheaper method or a looser tolerance.")
    except OSError as error:
        message = f"{str(error).removesuffix('.')}."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message += " No file is half written. Free space, or write elsewhere."
        return _fail(FAILED, message)
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "Interrupted.")


def _dispatch(options: argparse.Namespace) -> int:
    """Check the run file's keys, and only then load the numerics and carry out the command."""
    from dynamics.cli import documents

    if options.command == "example":
        say(documents.example(options.name), end="")
        return DONE
    if options.command == "plot":
        from dynamics.cli.commands import plot

        return plot(options)
    document, folder = documents.checked(options.file, options.set)
    from dynamics.cli import commands
    from dynamics.inputs.run_file import from_document

    file = from_document(document, folder)
    options.last_time = documents.last_time(document)
    return getattr(commands, options.command)(file, options)


def _fail(status: int, message: object) -> int:
    tell(f"scba: {message}")
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")


def _joined(arguments: Sequence[str]) -> list[str]:
    """Join `--omega` to its value, or argparse would take a range such as -5:5:101 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--omega"] and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


class _Parser(argparse.ArgumentParser):
    """A parser that reports a slip in two lines, without the whole usage."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    """Return the parser of all commands and their flags."""
    parser = _Parser(
        prog="scba",
        description="Transient quantum transport with memory. Try: scba run --out quench",
        epilog="Exit status: 0 done, 1 a computation failed or missed its tolerance, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"scba {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *, out: str = "required") -> argparse.ArgumentParser:
        """Add a command that reads a run file. Its `--out` is "required", "optional" or "none"."""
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
    kind_of_point = sweep.add_mutually_exclusive_group()
    kind_of_point.add_argument("--transient", action="store_true", help="a whole run at each point")
    kind_of_point.add_argument(
        "--periodic", action="store_true", help="means over a period at each point"
    )
    kind_of_point.add_argument(
        "--admittance", metavar="OMEGA", help="the response at this ħω at each point"
    )
    for sub in (admittance, sweep):
        sub.add_argument("--drive", metavar="KEY", help="what oscillates (default: bias)")
    for sub in (periodic, sweep):
        sub.add_argument("--period", metavar="T", help="where the waveforms do not give it")
    for sub in (steady, sweep):
        sub.add_argument(
            "--cumulants", type=int, metavar="N", help="add C1 to CN and the Fano factor"
        )
    for sub in (sweep, conductance):
        where = sub.add_mutually_exclusive_group()
        where.add_argument(
            "--workers", type=int, metavar="N", help="processes (default: all cores)"
        )
        where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    _add_plot(commands.add_parser("plot", help="draw a saved result again, or overlay several"))
    example = commands.add_parser("example", help="list the built-in run files, or print one")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _add_plot(plot: argparse.ArgumentParser) -> None:
    """Add the flags of `scba plot`, which reads results and no run file."""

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
