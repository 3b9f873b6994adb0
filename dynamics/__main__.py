"""`python -m dynamics` is the `scba` command."""

import sys

from dynamics.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
