"""The engine, stepped by a user's own loop."""

import atexit
import contextlib
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Floats
from common.errors import InputError, PluginError, log
from common.jobs.own_loop import OwnLoop
from common.limits import MAX_METRICS, MAX_NAME_LENGTH
from common.phy.sum_code import coding_for
from common.signals import Stopped, program_has_failed, signals_held
from common.wording import quoted
from edge_server.run.engine import Engine
from edge_server.store.round_table import RADIO_COLUMNS


@dataclass(frozen=True, eq=False)
class Sum:
    """What the server made of one round."""

    total: Floats  # (size,) over the devices that took part
    nodes: tuple[str, ...]  # their names
    round: int  # from 1
    tones: int  # of payload, repeats included
    weights: dict[str, float] = field(default_factory=dict)  # by name, as measured; 1 is whole
    v_max: float | Floats = math.nan  # as given, or as it followed the values
    clipped: float | None = None  # the share of the values that were cut; None if not known

    @property
    def devices(self) -> int:
        """How many took part."""
        return len(self.nodes)


class AirLink:
    """The open link. Radios are muted between sums, and on every way out.

    `state` holds named arrays. A resume gives them back as they were when `round` rounds were done.
    """

    def __init__(self, engine: Engine, stack: contextlib.ExitStack) -> None:
        """Private. Closing this closes `stack`."""
        assert isinstance(engine.job, OwnLoop)
        self._engine, self._job = engine, engine.job
        self._stack: contextlib.ExitStack | None = stack
        self.state: dict[str, Any] = {name: x.copy() for name, x in self._job.kept.items()}
        self.features: tuple[str, ...] = engine.link.features  # the names of the points' columns
        engine.control.status.idle_since = time.time()
        atexit.register(self._close_at_exit)

    @property
    def round(self) -> int:
        """How many rounds are done, those before a resume included."""
        return self._engine.round

    def sum(
        self,
        size: int,
        v_max: ArrayLike | None = None,
        *,
        send: Mapping[str, ArrayLike] | None = None,
        encoding: str = "two-tone",
        repeats: int = 1,
    ) -> Sum:
        """One round: broadcast `send`, and sum the `size` values that each node's task returns.

        Each value is clipped to ±`v_max`, and travels `repeats` times, on tones of its own.
        Without `v_max`, the devices first tell their largest value, and none is clipped.
        """
        self._require_open()
        job, engine = self._job, self._engine
        job.ask(coding_for(size, v_max, encoding, repeats), send)
        engine.control.status.idle_since = None
        try:
            with signals_held(engine.control.stop):
                self._settle()
                engine.step()
        except PluginError as error:
            error.log()
            raise
        except Stopped as stopped:  # if a process of the testbed has died, closing says which
            self.__exit__(Stopped, stopped, None)
            raise
        finally:
            engine.control.status.idle_since = time.time()
        tones = int(engine.rows[-1]["tones"] or 0)
        return Sum(
            job.total, tuple(job.weights), engine.round, tones, job.weights, job.v_max, job.clipped
        )

    def log(self, /, **metrics: float | None) -> None:
        """Add numbers to the last round's row. Each name is a column, and gets a curve."""
        self._require_open()
        job, figures = self._job, {name: self._checked(name, x) for name, x in metrics.items()}
        if len(job.metrics | figures) > MAX_METRICS:
            raise InputError(f"A run logs at most {MAX_METRICS} metrics.", "Use fewer names.")
        if not self.round:
            log.warning("What is logged before the first sum belongs to no round, and is not kept.")
            return
        job.metrics |= figures
        job.curves = tuple(job.metrics)
        self._engine.log(figures)

    def close(self) -> None:
        """Mute the radios, end the nodes and finish the folder. Safe to call twice."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        stack, self._stack = self._stack, None
        atexit.unregister(self._close_at_exit)
        if stack is None:
            return
        if error:
            # Its state may be half changed, so a resume does the last round again. And a user's
            # own OSError is not the folder's, and must pass unchanged.
            with contextlib.suppress(Stopped), stack:
                raise Stopped
        else:
            with stack:
                self._settle()
                self._job.is_over = True

    def _close_at_exit(self) -> None:
        self.__exit__(None, Stopped() if program_has_failed() else None, None)

    def _settle(self) -> None:
        self._job.keep(self.state)
        self._engine.settle()

    def _require_open(self) -> None:
        if self._stack is None:
            raise InputError("This link is closed.", "Open another with open_air.")

    def _checked(self, name: str, value: Any) -> float | None:
        is_taken = name in (*self._job.columns, *RADIO_COLUMNS)
        if is_taken or not (name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH):
            cause = "is a column of the link's own" if is_taken else "cannot name a column"
            raise InputError(f"{quoted(name)} {cause}.", "Log it under another name.")
        try:
            if isinstance(value, str | bytes | complex) or math.prod(np.shape(value)) != 1:
                raise TypeError
            number = math.nan if value is None else float(getattr(value, "item", lambda: value)())
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"Cannot log {quoted(value)} as {name}.", "Give one real number."
            ) from None
        return None if math.isnan(number) else number
