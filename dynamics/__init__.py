"""Transient quantum transport with memory. `dynamics.api` lists the whole public API."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from dynamics.version import __version__ as __version__

if TYPE_CHECKING:
    from dynamics.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Import the numerics at first use, so that the command can answer a slip without them."""
    # `from dynamics import checks` asks here first, and must go on to the submodule.
    if name != "__all__" and (name.startswith("_") or find_spec(f"dynamics.{name}")):
        raise AttributeError(name)
    api = import_module("dynamics.api")
    globals().update({public: getattr(api, public) for public in ["__all__", *api.__all__]})
    if name not in globals():
        raise AttributeError(f"module 'dynamics' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
