"""The command and its exit status. The numerics load only once needed."""

import argparse
import errno
import io
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from dynamics.cli.arguments import parse
from dynamics.cli.status import BAD_INPUT, DONE, FAILED, INTERRUPTED
from dynamics.cli.terminal import SPELL_OUT, say, tell
from dynamics.errors import ConvergenceError, InputError, PhysicsWarning


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # a console may lack Greek letters
    options = parse(sys.argv[1:] if arguments is None else arguments)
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
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " No file is half written. Free space, or write elsewhere." * full
        return _fail(FAILED, f"{str(error).removesuffix('.')}.{advice}")
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "Interrupted.")


def _dispatch(options: argparse.Namespace) -> int:
    from dynamics.cli import documents

    if options.command == "example":
        say(documents.example(options.name), end="")
        return DONE
    document = None if options.command == "plot" else documents.checked(options.file, options.set)
    from dynamics.cli import commands
    from dynamics.inputs.run_file import from_document

    if document is None:
        return commands.plot(options)
    file = from_document(*document)
    options.last_time = documents.last_time(document[0])
    return getattr(commands, options.command)(file, options)


def _fail(status: int, message: object) -> int:
    tell(f"scba: {message}")
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")
