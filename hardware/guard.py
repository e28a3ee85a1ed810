"""The one guard round every radio: a deadline for each call, checks, and silence on every way out.

Each method returns in time, or mutes the radio and raises `RadioError` with the cause and the cure.
"""

import atexit
import contextlib
import dataclasses
import faulthandler
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from common.arrays import Samples
from common.errors import AirmeansError, PluginError, RadioError, log, plain
from common.plugins.deadline import Abandoned, Deadline, failure_of
from common.plugins.registry import Plugin
from hardware import radio
from hardware.driver_checks import MAX_LEAD_S, TUNING_TOLERANCE_HZ, Span, too_few_antennas
from hardware.radio import NOT_MUTED, Capture, Radio, RadioChoice, RadioInfo

FROZEN_GRACE_S = 20.0
_OPENING_DEADLINES = 9  # opening may load an FPGA's image
_PPS_WAIT_S = 2.0
_STDERR = 2
_TIMINGS = (
    'timing is "none" (the default: it cannot start on time), "pps" (it can, once its time is set '
    'at a pulse) or "shared" (it can as it is).'
)
_CURE = "Check its cable and its address, and that no other program is using it."


class GuardedRadio(radio.Transmits, radio.Receives, radio.Timed, radio.KeepsPhase):
    """It has every capability's methods, and refuses those that its radio lacks."""

    def __init__(self, plugin: Plugin[Callable[[RadioChoice], Radio]], choice: RadioChoice) -> None:
        self._plugin, self._choice = plugin, choice
        self._label = f"{plugin} at {plain(choice.address)}" if choice.address else str(plugin)
        self._deadline, self._logged = self._new_deadline(), set[str]()
        self._info: RadioInfo | None = None
        self._closed, self._may_be_playing, self._may_freeze = False, True, True
        opening_s = (_OPENING_DEADLINES - 1) * choice.deadline_s
        self._radio: Any = self._in_time(self._deadline, lambda: plugin.value(choice), opening_s)
        if not isinstance(self._radio, Radio):
            raise self._unfit("is not an airmeans.Radio")
        self._may_freeze = self._radio._may_hold_interpreter
        self.transmits = isinstance(self._radio, radio.Transmits)
        self.receives = isinstance(self._radio, radio.Receives)
        self.keeps_phase = self._radio.keeps_phase
        atexit.register(self.close)
        try:
            if self.transmits and getattr(self._radio.mute, "__func__", None) is Radio.mute:
                raise self._unfit("can loop, but has no mute")
            self.mute()  # whatever an earlier program left on
        except BaseException:
            self.close()
            raise

    def require_role(self, *, transmits: bool) -> None:
        """A node's radio transmits, and the server's receives."""
        if not (self.transmits if transmits else self.receives):
            verb, method = ("transmit", "loop") if transmits else ("receive", "capture")
            raise RadioError(
                f"The {self._label} cannot {verb}: it has no {method}.",
                "Give the server a radio that receives, and each node one that transmits.",
            )

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        self.mute()
        self._info = None
        told = self._call("tune", carrier_hz, sample_rate_hz, extra_s=self._choice.deadline_s)
        try:
            fields = msgspec.to_builtins(dataclasses.asdict(told), enc_hook=lambda x: x.tolist())
            info = msgspec.convert(fields, RadioInfo)
        except (TypeError, AttributeError, msgspec.ValidationError) as error:
            choices = _TIMINGS if "timing" in str(error) else ""
            raise self._unfit(f"gave no sound RadioInfo from tune: {error}", choices) from None
        if not abs(info.carrier_hz - carrier_hz) <= TUNING_TOLERANCE_HZ:
            raise self._unfit(f"tuned to {info.carrier_hz:.0f} Hz, not to {carrier_hz:.0f} Hz")
        ranges = {"tx_gain_range_db": self.transmits, "rx_gain_range_db": self.receives}
        for name, needed in ranges.items():
            if needed and not fields[name]:
                raise self._unfit(f"gave no {name} from tune")
        if any(low > high for low, high in (info.tx_gains_db, info.rx_gains_db)):
            raise self._unfit("gave a range of gains whose lowest is not first")
        self._info = info
        return info

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._call("loop", *self._to_send(samples, gain_db, None), offset_hz)

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._call("overwrite_loop", *self._to_send(samples, gain_db, None), offset_hz)

    def pause_loop(self) -> None:
        self._call("pause_loop")

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        checked = self._to_send(samples, gain_db, time_s)
        self._call("send_at", *checked, offset_hz, time_s, extra_s=MAX_LEAD_S)

    def mute(self) -> None:
        if not self._closed:
            self._call("mute")
            self._may_be_playing = False

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        self.require_role(transmits=False)
        extra_s = 4 * max(count, 0) / self._tuned(time_s).sample_rate_hz
        extra_s += 0 if time_s is None else MAX_LEAD_S
        capture = self._call("capture", count, gain_db, time_s, extra_s=extra_s)
        samples = capture.samples if isinstance(capture, Capture) else None
        if not isinstance(samples, np.ndarray) or samples.dtype.kind != "c":
            raise self._unfit("gave no Capture of complex samples")
        rows, antennas = np.atleast_2d(samples), self._choice.antennas
        if samples.ndim == 1 and antennas > 1:
            hint = "for more, its capture must give a row for each"
            raise too_few_antennas(f"The {self._label}", 1, antennas, hint)
        if rows.ndim > 2 or len(rows) != antennas or rows.shape[1] > count:
            wanted = (antennas, count) if antennas > 1 else (count,)
            raise self._unfit(f"gave samples of the shape {samples.shape}, not {wanted}")
        if not np.isfinite(rows).all():
            raise self._unfit("gave NaN or an infinity among its samples")
        samples = np.array(rows[0] if len(rows) == 1 else rows, np.complex64, order="C")
        return Capture(samples, tuple(map(str, capture.faults)))

    def take_faults(self) -> list[str]:
        faults = [] if self._closed else self._call("take_faults")
        return [str(fault)[:200] for fault in faults] if isinstance(faults, list | tuple) else []

    def time_s(self) -> float:
        return self._as_time(self._call("time_s"))

    def bench_clock_s(self) -> float:
        return self._as_time(self._call("bench_clock_s"))

    def wait_for_pps(self) -> float:
        return self._as_time(self._call("wait_for_pps", extra_s=_PPS_WAIT_S))

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._call("set_time_at_next_pps", time_s)

    def close(self) -> None:
        """Mute and let go. Never fails, and may be repeated."""
        if self._closed:
            return
        self._closed = True
        self._silence()
        for _ in range(2):  # if the first try hangs, a driver may know another way
            with contextlib.suppress(RadioError):
                self._in_time(self._new_deadline(), self._radio.close)
                break
        atexit.unregister(self.close)

    def _call(self, method: str, *arguments: Any, extra_s: float = 0) -> Any:
        if self._closed:
            raise self._unfit("has been closed")
        if not hasattr(self._radio, method):
            raise RadioError(f"The {self._label} has no {method}.", "Set radio.framing to cyclic.")

        def job() -> Any:
            try:
                return getattr(self._radio, method)(*arguments)
            except Abandoned:  # it has come back late, and may have begun to transmit
                with contextlib.suppress(Exception):
                    self._radio.mute()
                raise

        try:
            return self._in_time(self._deadline, job, extra_s)
        except BaseException:
            self._silence()
            raise

    def _silence(self) -> None:
        """From a thread of its own, which gets through while another call hangs."""
        try:
            self._in_time(self._new_deadline(), self._radio.mute)
        except RadioError as error:
            if self._may_be_playing:
                choice, plugin = self._choice, "" if self._plugin.built_in else "--plugin FILE "
                flags = f"{plugin}--backend {choice.backend} --address {choice.address}"
                cure = f"Switch it off, or run: airmeans mute {flags}"
                log.warning("%s\nThe radio %s. %s", error, NOT_MUTED, cure)
        self._may_be_playing = False

    def _in_time(self, deadline: Deadline, job: Callable[[], Any], extra_s: float = 0) -> Any:
        seconds = self._choice.deadline_s + extra_s
        if self._may_freeze:
            # A call that hangs with the interpreter's lock stops every thread and signal handler.
            # Only faulthandler's timer needs no lock.
            faulthandler.dump_traceback_later(seconds + FROZEN_GRACE_S, exit=True, file=_STDERR)
        try:
            return deadline.call(job, seconds)
        except PluginError as error:
            if not (self._plugin.built_in or error.cause in self._logged):
                self._logged.add(error.cause)  # a node tries again each second
                error.log()
            raise RadioError(str(error).splitlines()[0], _CURE) from None
        finally:
            if self._may_freeze:
                faulthandler.cancel_dump_traceback_later()

    def _new_deadline(self) -> Deadline:
        def explain(subject: str, error: BaseException) -> AirmeansError:
            known = isinstance(error, RadioError)
            return RadioError(str(error)) if known else failure_of(subject, error)

        return Deadline(f"A call to the {self._label}", _CURE, explain)

    def _tuned(self, start_s: float | None) -> RadioInfo:
        if self._info is None:
            raise RadioError("A radio must be tuned before it is used.")
        if start_s is not None and self._info.timing == "none":
            raise RadioError(
                f"The {self._label} keeps its own time, so it cannot start together with others.",
                "Set radio.framing to cyclic, or share a PPS and set radio.time_source.",
            )
        return self._info

    def _to_send(
        self, samples: Samples, gain_db: float, start_s: float | None
    ) -> tuple[Samples, float]:
        """Contiguous complex64, with I and Q clipped to ±1. Beyond that, converters wrap round."""
        try:
            self.require_role(transmits=True)
            if not self._choice.transmits:
                raise RadioError("This radio was opened only to listen.")
            lowest, top = self._tuned(start_s).tx_gains_db
            gain_db = Span(lowest, 0, top).floor(gain_db, "transmit gain in dB")
            parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
            if parts.ndim != 1 or not parts.size or not np.isfinite(parts).all():
                raise RadioError("A radio can only send one row of finite samples.")
        except RadioError:
            self.mute()  # what was to be replaced must not play on
            raise
        self._may_be_playing = True
        return np.clip(parts, -1, 1).view(np.complex64), gain_db

    def _as_time(self, time_s: object) -> float:
        if not (isinstance(time_s, int | float | np.number) and abs(float(time_s)) < 1e12):
            raise self._unfit(f"gave {time_s!r:.50} as its time")
        return float(time_s)

    def _unfit(self, what: str, cure: str = "") -> RadioError:
        return RadioError(f"The {self._label} {what}.", cure)


RadioOpener = Callable[[], GuardedRadio]
