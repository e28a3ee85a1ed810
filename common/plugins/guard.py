"""Call a plug-in so that its exception, hang or bad result is named, and harms nothing else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import PluginError
from common.limits import MAX_MAGNITUDE
from common.plugins.deadline import Deadline, ResultT
from common.plugins.registry import Plugin
from common.settings.experiment import Network

_SLOW_CURE = "If it only needs longer, raise network.deadline_s."
_FLATTEN = (
    "Return one flat vector. For layers: numpy.concatenate([numpy.ravel(x) for x in layers])."
)


def _as_array(result: object) -> Any:
    try:
        return np.asarray(result)
    except ValueError:
        if isinstance(result, list | tuple):  # of arrays that differ in shape
            return np.empty((), object)
        raise


class Guard:
    def __init__(self, plugin: Plugin[Any], network: Network) -> None:
        """A slow call is named after the deadline, and given up when the patience ends."""
        self._plugin, self._subject = plugin, f"The {plugin}"
        self._deadline = Deadline(self._subject, _SLOW_CURE)
        self._times_s = network.deadline_s, network.patience_s

    def call(self, function: Callable[..., ResultT], *arguments: Any) -> ResultT:
        if self._plugin.built_in:
            return function(*arguments)
        return self._deadline.call(lambda: function(*arguments), *self._times_s)

    def refusal(self, what: str, cure: str = "") -> PluginError:
        return PluginError(f"{self._subject} {what}", cure=cure)

    def count(self, result: object, what: str, least: int = 1) -> int:
        if not isinstance(result, int | np.integer) or result < least:
            raise self.refusal(f"gave {result!r:.50} as {what}, not a whole number from {least}")
        return int(result)

    def floats(
        self, result: object, shape: tuple[int, ...], what: str, *, signed: bool = True
    ) -> Floats:
        """A result as finite numbers of this shape."""
        if self._plugin.built_in:
            return np.asarray(result)
        array = result if isinstance(result, np.ndarray) else self.call(_as_array, result)
        cure = _FLATTEN if len(shape) == 1 else ""
        if array.dtype.kind not in "biuf":
            kind = type(result).__name__ if array.dtype.kind == "O" else array.dtype.name
            kind = f"a {kind} of unlike parts" if kind in ("list", "tuple") else kind
            raise self.refusal(f"gave {kind} as {what}, not real numbers", cure)
        if array.shape != shape and (array.shape, shape) != ((), (1,)):
            raise self.refusal(f"gave {what} of the shape {array.shape}, not {shape}", cure)
        values: Floats = np.ma.filled(array.astype(np.float64), np.nan).reshape(shape)
        if not (np.abs(values) <= MAX_MAGNITUDE).all():
            found = "NaN" if np.isnan(values).any() else "an infinite or huge number"
            raise self.refusal(f"gave {found} among its {what}")
        if not signed and (values < 0).any():
            raise self.refusal(f"gave negative {what}")
        return values
