"""Compile a kernel with numba, and keep the build for later processes where that is possible."""

from collections.abc import Callable
from typing import Any

import numba

from common.errors import log

Kernel = Callable[..., Any]


def reads(dtype: str, axes: int) -> Any:
    """The type of a contiguous array that a kernel only reads."""
    return numba.types.Array(getattr(numba, dtype), axes, "C", readonly=True)


def writes(dtype: str, axes: int) -> Any:
    return numba.types.Array(getattr(numba, dtype), axes, "C")


def compiled(kernel: Kernel, arguments: tuple[Any, ...], variant: str = "") -> Kernel:
    """Build `kernel` for one signature. `variant` names the constants that it closes over.

    There is no fastmath: it would fuse and reorder sums, and so change their last bits.
    """
    # Builds that share a name share an index file, which processes starting at once can garble.
    kernel.__qualname__ = f"{kernel.__name__}_{variant}"
    built: Kernel
    try:
        built = numba.njit(arguments, cache=True, nogil=True, error_model="numpy")(kernel)
    except Exception as error:  # no writable folder, a full disk, or a damaged cache
        built = numba.njit(arguments, nogil=True, error_model="numpy")(kernel)
        log.warning(
            "The compiled kernel %s cannot be cached (%s), so each start is slower. "
            "Set NUMBA_CACHE_DIR to an empty folder that you can write to.",
            kernel.__name__,
            type(error).__name__,
        )
    return built
