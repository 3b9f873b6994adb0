"""Run the tests with the lowest declared dependencies, and with the newest Python.

    python scripts/check_versions.py [lowest | newest] [--python PATH] [-- PYTEST ARGUMENTS]

Each check installs the package into a temporary environment. `lowest` pins every dependency to its
bound in pyproject.toml. `newest` takes the latest releases, on the newest Python that it finds.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def lowest_requirements() -> list[str]:
    """Return each dependency, pinned to the lowest version that pyproject.toml allows."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["dask"]
    return [requirement.replace(">=", "==") for requirement in declared]


def pythons() -> dict[tuple[int, ...], Path]:
    """Return the supported interpreters on the PATH or under pyenv, by their versions."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    by_version: dict[tuple[int, ...], Path] = {tuple(sys.version_info[:3]): Path(sys.executable)}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        if re.fullmatch(r"python3\.(1[1-9]|[2-9]\d)", path.name):
            answer = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if version := re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", answer):
                by_version.setdefault(tuple(map(int, version.groups())), path)
    return by_version


def passes(python: Path, requirements: list[str], arguments: list[str]) -> bool:
    """Tell whether pytest passes with these `arguments`, in a new environment of this `python`."""
    with tempfile.TemporaryDirectory() as folder:
        inner = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        commands: list[list[str | Path]] = [
            [python, "-m", "venv", folder],
            [inner, "-m", "pip", "install", "--quiet", f"{ROOT}[test]", *requirements],
            [inner, "-m", "pytest", *arguments],
        ]
        return all(subprocess.run(command, cwd=ROOT).returncode == 0 for command in commands)


def main() -> int:
    """Run the checks that the command line asks for, and return 1 if any failed."""
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("check", nargs="?", choices=["lowest", "newest"], help="both by default")
    parser.add_argument("--python", type=Path, help="the interpreter to use")
    options = parser.parse_args(words[:split])
    installed = pythons()
    checks = {"lowest": (min(installed), lowest_requirements()), "newest": (max(installed), [])}
    failed = False
    for name in [options.check] if options.check else checks:
        version, requirements = checks[name]
        python = options.python or installed[version]
        passed = passes(python, requirements, words[split + 1 :])
        print(f"{name} dependencies, on {python}: {'passed' if passed else 'FAILED'}", flush=True)
        failed |= not passed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
