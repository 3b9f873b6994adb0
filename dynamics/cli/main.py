"""The command line: its arguments and its exit status. The numerics load only once needed."""

import argparse
import io
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dynamics.cli.status import BAD_INPUT, DONE, FAILED, INTERRUPTED
from dynamics.errors import ConvergenceError, InputError, PhysicsWarning
from dynamics.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack Greek letters
    options = _parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if threading.current_thread() is threading.main_thread():
        # A batch system's time limit should keep as much as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhysicsWarning)  # each command prints its own
            warnings.showwarning = _show_warning
            return _dispatch(options)
    except InputError as error:
        return _fail(BAD_INPUT, error)
    except ConvergenceError as error:
        return _fail(FAILED, error)
    except MemoryError:
        return _fail(FAILED, "Out of memory. Use a cheaper method or a looser tolerance.")
    except OSError as error:
        return _fail(FAILED, f"{error}. No file is half written. Free space, or write elsewhere.")
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "Interrupted.")


def _dispatch(options: argparse.Namespace) -> int:
    from dynamics.cli import documents

    if options.command == "example":
        print(documents.example(options.name), end="")
        return DONE
    document = None if options.command == "plot" else documents.checked(options.file, options.set)
    from dynamics.cli import commands
    from dynamics.inputs.run_file import from_document

    if document is None:
        return commands.plot(options)
    return getattr(commands, options.command)(from_document(*document), options)


def _fail(status: int, message: object) -> int:
    print(f"scba: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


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

    def command(name: str, purpose: str, *, writes: bool = True) -> argparse.ArgumentParser:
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
        if writes:
            sub.add_argument(
                "--out", type=Path, required=True, metavar="DIR", help="where to write"
            )
            sub.add_argument("--force", action="store_true", help="replace an earlier result there")
        return sub

    run = command("run", "currents and occupations over time; without FILE, a built-in quench")
    run.add_argument(
        "--continue-from", type=Path, metavar="RESULT", help="go on from the end of an earlier run"
    )
    steady = command("steady", "the steady state at the final parameters", writes=False)
    steady.add_argument("--json", action="store_true", help="print JSON")
    steady.add_argument(
        "--cumulants", type=int, metavar="N", help="add C1 to CN and the Fano factor"
    )
    steady.add_argument(
        "--cross-check", action="store_true", help="add scba as an integral over ω, with no fit"
    )
    spectrum = command("spectrum", "the spectral function of the steady state")
    spectrum.add_argument("--omega", required=True, metavar="LO:HI:N", help="the energies")
    sweep = command("sweep", "steady states or whole runs over one or two keys")
    sweep.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="KEY=LO:HI:N",
        help="a key and its values, or KEY=A,B,C; once or twice",
    )
    sweep.add_argument("--transient", action="store_true", help="a whole run at each point")
    where = sweep.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes (default: all cores)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    plot = commands.add_parser("plot", help="draw a saved result again")
    plot.add_argument("result", type=Path, metavar="RESULT", help="a result.nc, or its folder")
    plot.add_argument("--out", type=Path, metavar="PATH", help="a folder, or a .png, .pdf or .svg")
    plot.add_argument("--force", action="store_true", help="replace an earlier picture")
    plot.add_argument("--log-time", action=argparse.BooleanOptionalAction, help="logarithmic time")
    example = commands.add_parser("example", help="list the built-in run files, or print one")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser
