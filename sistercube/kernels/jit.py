"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function serially and without the GIL, since Dask supplies the threads.

    ``options`` go to ``numba.njit``. Give ``fastmath`` a set of flags, never ``True``, which
    assumes that there is no NaN.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder that Numba tries for its cache can be written.
            return numba.njit(**options)(function)

    return compile_
