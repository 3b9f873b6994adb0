"""Write files so that each is either whole or absent."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

from dynamics.errors import InputError


def require_free(paths: Iterable[Path], force: bool) -> None:
    """Refuse to replace a file without `force`, or to write where nothing can be written."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; choose another name for the output.")
        if not force and os.path.lexists(path):
            raise InputError(
                f"{path} already exists. Choose another place, or replace it with --force "
                "(force=True in Python)."
            )
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write {path}: {folder} is not a writable folder.")


def write_files(contents: Mapping[Path, bytes], force: bool) -> None:
    """Write {path: bytes}, replacing existing files only with `force`.

    All the contents reach the disk under temporary names before any file takes its real name.
    """
    require_free(contents, force)
    drafts = {path: path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp") for path in contents}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
