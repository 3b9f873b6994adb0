"""Keep BLAS to one thread where more would only get in each other's way."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import scipy.linalg  # noqa: F401  (loads both BLAS libraries before they are looked for)
from threadpoolctl import ThreadpoolController

_THREADED_STATES = 40
_BLAS = ThreadpoolController().select(user_api="blas")


def blas_threads_for(states: int) -> AbstractContextManager[Any]:
    """On small matrices, waking a second thread costs more than the product itself."""
    return one_blas_thread() if states < _THREADED_STATES else nullcontext()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _BLAS.limit(limits=1)
