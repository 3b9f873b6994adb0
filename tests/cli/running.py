"""What the tests of the command share."""

from pathlib import Path

COMMAND = "import sys; from dynamics.cli.main import main; sys.exit(main())"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
