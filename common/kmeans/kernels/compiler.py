"""Compile a kernel with numba, and keep the build for later processes where that is possible."""

from collections.abc import Callable
from typing import Any

import numba

from common.arrays import Floats, Ints
from common.errors import log

Kernel = Callable[..., Any]
Values = tuple[Any, ...]
Nearest = tuple[Ints, Floats]  # as from `plain.nearest`
Search = Callable[[Floats, bool, Nearest], None]  # fills that, for centroids, with gaps or without
_BUILDS: dict[object, Kernel] = {}


def run(define: Callable[..., Kernel], constants: Values, reads: Values, fills: Values) -> Any:
    """Call the kernel that `define(*constants)` gives, on contiguous arrays.

    It is built for the types of its first call.
    """
    if (define, constants) not in _BUILDS:
        inputs = (numba.typeof(array).copy(layout="C", readonly=True) for array in reads)
        signature = (*inputs, *map(numba.typeof, fills))
        _BUILDS[define, constants] = _compiled(define(*constants), signature, constants)
    return _BUILDS[define, constants](*reads, *fills)


def _compiled(kernel: Kernel, signature: Values, constants: Values) -> Any:
    """There is no fastmath: it would fuse and reorder sums, and so change their last bits."""
    # Builds that share a name share an index file, which processes starting at once can garble.
    kernel.__qualname__ = "_".join([kernel.__name__, *map(str, constants)])
    try:
        return numba.njit(signature, cache=True, nogil=True, error_model="numpy")(kernel)
    except Exception as error:  # no writable folder, a full disk, or a damaged cache
        built = numba.njit(signature, nogil=True, error_model="numpy")(kernel)
        log.warning(
            "The compiled kernel %s cannot be cached (%s), so each start is slower. "
            "Set NUMBA_CACHE_DIR to an empty folder that you can write to.",
            kernel.__name__,
            type(error).__name__,
        )
        return built
