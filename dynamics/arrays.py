"""Type aliases shared by the numerics."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LinearMap: TypeAlias = Callable[[Array], Array]
