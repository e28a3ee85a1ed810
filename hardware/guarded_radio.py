"""A user's radio, with the guards that the built-in drivers have."""

import atexit
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from common.arrays import Samples
from common.errors import PluginError, RadioError, log
from common.plugins.guard import Guard
from common.plugins.registry import Plugin
from hardware.deadline import exit_if_frozen
from hardware.driver_checks import Span, require_transmitter, too_few_antennas, within_full_scale
from hardware.radio import NOT_MUTED, Capture, Radio, RadioChoice, RadioInfo

DEADLINE_S = 10.0
_OPENING_DEADLINES = 9  # opening may load an FPGA's image
_TUNING_TOLERANCE_HZ = 100.0
_CURE = "Check its cable and its address."


class GuardedRadio(Radio):
    def __init__(self, plugin: Plugin[Callable[[RadioChoice], Radio]], choice: RadioChoice) -> None:
        self._plugin, self._choice = plugin, choice
        self._guard = self._new_guard()
        self._info: RadioInfo | None = None
        self._closed = False
        self._logged: set[str] = set()
        opening_s = _OPENING_DEADLINES * DEADLINE_S
        self._radio = self._guarded(
            self._new_guard(opening_s), lambda: plugin.value(choice), opening_s
        )
        if not isinstance(self._radio, Radio):
            raise self._unfit("is not an airmeans.Radio")
        atexit.register(self.close)
        try:
            self.mute()  # whatever an earlier program left on
        except BaseException:
            self.close()
            raise

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        self.mute()
        self._info = None
        told = self._call("tune", carrier_hz, sample_rate_hz)
        try:
            plain_data = msgspec.to_builtins(
                dataclasses.asdict(told), enc_hook=lambda x: x.tolist()
            )
            info = msgspec.convert(plain_data, RadioInfo)
        except (TypeError, AttributeError, msgspec.ValidationError) as error:
            raise self._unfit(f"gave no sound RadioInfo from tune: {error}") from None
        if not abs(info.carrier_hz - carrier_hz) <= _TUNING_TOLERANCE_HZ:
            raise self._unfit(f"tuned to {info.carrier_hz:.0f} Hz, not to {carrier_hz:.0f} Hz")
        if any(low > high for low, high in (info.tx_gain_range_db, info.rx_gain_range_db)):
            raise self._unfit("gave a range of gains whose lowest is not first")
        self._info = info
        return info

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._call("loop", within_full_scale(samples), self._tx_gain(gain_db), offset_hz)

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        if self._tuned().timing == "none":
            super().send_at(samples, gain_db, offset_hz, time_s)
        self._call("send_at", within_full_scale(samples), self._tx_gain(gain_db), offset_hz, time_s)

    def mute(self) -> None:
        if not self._closed:
            self._call("mute")

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        self._tuned()
        capture = self._call("capture", count, gain_db, time_s)
        samples = capture.samples if isinstance(capture, Capture) else None
        if not isinstance(samples, np.ndarray) or samples.dtype.kind != "c":
            raise self._unfit("gave no Capture of complex samples")
        rows = np.atleast_2d(samples)
        antennas = self._choice.antennas
        if samples.ndim == 1 and antennas > 1:
            hint = "for more, its capture must give a row for each"
            raise too_few_antennas(f"The {self._plugin}", 1, antennas, hint)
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
        return self._time("time_s")

    def wait_for_pps(self) -> float:
        return self._time("wait_for_pps")

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._call("set_time_at_next_pps", time_s)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        atexit.unregister(self.close)
        self._silence()
        with contextlib.suppress(RadioError):
            self._guarded(self._new_guard(), self._radio.close)

    def _call(self, method: str, *arguments: Any) -> Any:
        def job() -> Any:
            try:
                return getattr(self._radio, method)(*arguments)
            except BaseException:  # also a call that comes back after it was given up
                with contextlib.suppress(Exception):
                    self._radio.mute()
                raise

        if self._closed:
            raise self._unfit("has been closed")
        try:
            return self._guarded(self._guard, job)
        except RadioError:
            self._silence()
            raise

    def _silence(self) -> None:
        """From a thread of its own, which gets through while another call hangs."""
        try:
            self._guarded(self._new_guard(), self._radio.mute)
        except RadioError as error:
            choice = self._choice
            log.warning(
                "%s\nThe radio %s. Switch it off, or run airmeans mute with "
                "its --plugin and --backend %s --address %s",
                error,
                NOT_MUTED,
                choice.backend,
                choice.address,
            )

    def _guarded(self, guard: Guard, job: Callable[[], Any], seconds: float = 0) -> Any:
        try:
            with exit_if_frozen(seconds or DEADLINE_S):
                return guard.call(job)
        except PluginError as error:
            if error.cause not in self._logged:  # a node tries again each second
                self._logged.add(error.cause)
                error.log()
            raise RadioError(str(error)) from None

    def _new_guard(self, seconds: float = 0) -> Guard:
        return Guard(self._plugin, seconds or DEADLINE_S, cure=_CURE)

    def _tuned(self) -> RadioInfo:
        if self._info is None:
            raise RadioError("A radio must be tuned before it is used.")
        return self._info

    def _tx_gain(self, gain_db: float) -> float:
        require_transmitter(self._choice.transmits)
        lowest, top = self._tuned().tx_gain_range_db
        return Span(lowest, 0, top).floor(gain_db, "transmit gain in dB")

    def _time(self, method: str) -> float:
        time_s = self._call(method)
        if not (isinstance(time_s, int | float | np.number) and abs(float(time_s)) < 1e12):
            raise self._unfit(f"gave {time_s!r:.50} as its time")
        return float(time_s)

    def _unfit(self, what: str) -> RadioError:
        return RadioError(f"The {self._plugin} {what}.")
