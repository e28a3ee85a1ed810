"""The USRP driver: each call under a deadline, and silence on every way out."""

import atexit
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from common.arrays import Samples
from common.errors import RadioError, plain
from common.settings.experiment import Source
from hardware.deadline import DeadlineWorker, exit_if_frozen
from hardware.driver_checks import within_full_scale
from hardware.radio import NOT_MUTED, Capture, Radio, RadioInfo
from hardware.usrp.connection import MAX_LEAD_S, UsrpConnection

T = TypeVar("T")

_IDENTIFIERS = ("serial", "addr", "name", "resource")
_CURE = "Check its cable and its address, and that no other program is using it."


def checked_usrp_address(address: str | None) -> str:
    """Given less than an identifier, UHD takes the first radio that it finds."""
    pairs = [part.partition("=") for part in (address or "").split(",")]
    if any("eeprom" in key for key, _, _ in pairs):  # a lab file may come from anyone
        raise RadioError(
            f"The address {address!r} would rewrite the USRP's EEPROM.", "Remove that argument."
        )
    if address and any(key.strip() in _IDENTIFIERS and value.strip() for key, _, value in pairs):
        return address
    raise RadioError(
        f"{address!r} does not name one USRP." if address else "A USRP needs an address.",
        "Set radio.address or --address to serial=NUMBER, addr=IP, name=NAME or resource=RIO0.",
    )


class UsrpRadio(Radio):
    def __init__(
        self,
        uhd: Any,
        address: str,
        clock_source: Source = "internal",
        time_source: Source = "internal",
        *,
        antennas: int = 1,
        transmits: bool = True,
        deadline_s: float = 10.0,
    ) -> None:
        """`uhd` is UHD's module, or the stand-in for it."""
        self._link: UsrpConnection | None = None

        def connect() -> None:
            self._link = UsrpConnection(uhd, address, deadline_s / 2, antennas, transmits)
            self._link.select_sources(clock_source, time_source)

        self._label = f"The USRP at {plain(address)}"
        self._deadline_s = deadline_s
        self._sample_rate_hz = float("inf")
        self._closed = False
        hung = RadioError(f"{self._label} did not answer in time.", _CURE)
        self._worker = DeadlineWorker(self._explain, hung)
        atexit.register(self.close)
        try:
            # Opening may load the FPGA's image, which takes most of a minute over USB 2.
            self._run(connect, 9 * deadline_s, self._release)
        except BaseException:
            self.close()
            raise

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        info = self._call(lambda link: link.tune(carrier_hz, sample_rate_hz), self._deadline_s)
        self._sample_rate_hz = info.sample_rate_hz
        return info

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._transmit(lambda link: link.loop(within_full_scale(samples), gain_db, offset_hz))

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        self._transmit(
            lambda link: link.send_at(within_full_scale(samples), gain_db, offset_hz, time_s)
        )

    def mute(self) -> None:
        if not self._closed:
            self._call(UsrpConnection.mute)

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        extra_s = max(count, 0) / self._sample_rate_hz + (0 if time_s is None else MAX_LEAD_S)
        return self._call(lambda link: link.capture(count, gain_db, time_s), extra_s)

    def take_faults(self) -> list[str]:
        return [] if self._closed else self._call(UsrpConnection.take_faults)

    def time_s(self) -> float:
        return self._call(UsrpConnection.time_s)

    def wait_for_pps(self) -> float:
        return self._call(UsrpConnection.wait_for_pps, 2)

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._call(lambda link: link.set_time_at_next_pps(time_s))

    def close(self) -> None:
        if self._closed:
            return
        try:
            self._run(self._release, self._deadline_s, self._release)
        except RadioError as error:
            logging.getLogger("airmeans").warning(
                "%s\n%s gets no more samples, but %s its carrier. Switch it off.",
                error,
                self._label,
                NOT_MUTED,
            )
        self._closed = True
        self._worker.stop()
        atexit.unregister(self.close)

    def _transmit(self, job: Callable[[UsrpConnection], None]) -> None:
        def muted_on_failure(link: UsrpConnection) -> None:
            try:
                job(link)
            except Exception:
                link.mute()
                raise

        self._call(muted_on_failure, MAX_LEAD_S)

    def _call(self, job: Callable[[UsrpConnection], T], extra_s: float = 0) -> T:
        link = self._link
        if link is None or self._closed:
            raise RadioError(f"{self._label} has been closed.")
        return self._run(lambda: job(link), self._deadline_s + extra_s, link.mute)

    def _run(self, job: Callable[[], T], seconds: float, undo: Callable[[], None]) -> T:
        try:
            with exit_if_frozen(seconds):  # UHD lets other threads run only while it streams
                return self._worker.call(job, seconds, undo)
        finally:
            if self._worker.stuck:
                self._abort()

    def _abort(self) -> None:
        if (link := self._link) is not None:
            link.abort()

    def _release(self) -> None:
        try:
            if self._link is not None:
                self._link.mute()
        finally:
            self._abort()
            self._link = None  # UHD frees the radio with its last reference

    def _explain(self, error: Exception) -> RadioError:
        cause = plain(" ".join(str(error).split())) or type(error).__name__
        return RadioError(f"{self._label} failed: {cause}.", _CURE)
