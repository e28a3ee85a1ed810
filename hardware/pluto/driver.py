"""The ADALM-Pluto driver: each call under a deadline, and a new connection after a failure."""

import atexit
import contextlib
import errno
from collections.abc import Callable
from typing import TypeVar

from common.arrays import Samples
from common.errors import RadioError, log, plain
from hardware.deadline import DeadlineWorker
from hardware.driver_checks import require_transmitter, within_full_scale
from hardware.pluto.address import checked_address, is_on_this_host, resolved_uri
from hardware.pluto.connection import MAX_BUFFER_SAMPLES, TX_GAINS_DB, PlutoConnection
from hardware.pluto.found_settings import FoundSettings, note_settings
from hardware.radio import LEFT_MUTED, NOT_MUTED, Capture, Radio, RadioInfo, refuse_timing
from hardware.vendor_libraries import load_iio

T = TypeVar("T")

_CHECK_CABLE = "Check its cable and its address. If they are right, replug it."
_CURES: dict[int | None, str] = {
    errno.EBUSY: "Another program is using it. Stop that program, or replug the Pluto.",
    errno.EACCES: "Install deploy/53-airmeans-pluto.rules, then replug the Pluto.",
    errno.EINVAL: "It refused a setting. Check radio.carrier_hz and radio.sample_rate_hz.",
    errno.ENOMEM: "Lower radio.periods or radio.fft_size.",
}
# By address and serial. A Pluto that is opened again after a failure still has our own settings.
_NOT_HANDED_BACK: dict[tuple[str, str], FoundSettings] = {}


class PlutoRadio(Radio):
    def __init__(
        self,
        address: str | None,
        *,
        antennas: int = 1,
        transmits: bool = True,
        only_virtual: bool = False,
        deadline_s: float = 10.0,
    ) -> None:
        self._address = checked_address(address)
        load_iio()
        self._only_virtual, self._deadline_s = only_virtual, deadline_s
        self._antennas, self._transmits = antennas, transmits
        self._link: PlutoConnection | None = None
        self._found: FoundSettings | None = None
        self._serial: str | None = None
        self._tuning: tuple[float, float] | None = None
        self._link_is_tuned = self._may_be_playing = self._closed = False
        self._faults: list[str] = []
        self._worker = self._new_worker()
        atexit.register(self.close)
        try:
            self._call(lambda link: None)
        except BaseException:
            self.close()
            raise

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        def tune(link: PlutoConnection) -> RadioInfo:
            self._mute(link)
            self._link_is_tuned = False
            info = link.tune(carrier_hz, sample_rate_hz)
            self._tuning, self._link_is_tuned = (carrier_hz, sample_rate_hz), True
            return info

        return self._call(tune)

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        def loop(link: PlutoConnection) -> None:
            self._mute(link)
            self._may_be_playing = True
            self._tuned(link).loop(within_full_scale(samples), gain_db, offset_hz)

        require_transmitter(self._transmits)
        self._call(loop)

    def mute(self) -> None:
        if self._may_be_playing and not self._closed:
            self._by_any_connection(self._mute)

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        if time_s is not None:
            refuse_timing()
        extra_s = 4 * min(count, MAX_BUFFER_SAMPLES) / self._tuning[1] if self._tuning else 0
        return self._call(lambda link: self._tuned(link).capture(count, gain_db), extra_s)

    def take_faults(self) -> list[str]:
        if self._may_be_playing and not self._closed:
            self._call(self._note_underflow)
        faults, self._faults = self._faults, []
        return faults

    def close(self) -> None:
        if self._closed:
            return
        if self._serial and self._found:
            self._hand_back(self._serial, self._found)
        with contextlib.suppress(RadioError):
            self._worker.call(self._drop_link, self._deadline_s, self._drop_link)
        self._closed = True
        self._worker.stop()
        atexit.unregister(self.close)

    def _hand_back(self, serial: str, found: FoundSettings) -> None:
        def hand_back(link: PlutoConnection) -> None:
            # A lost connection may still hold our loop, whose end would switch the tones on.
            loop_may_linger = self._transmits and link is not self._link
            link.hand_back(found.without_tones() if loop_may_linger else found)

        pluto = f"The Pluto at {self._address}"
        try:
            self._by_any_connection(hand_back)
        except RadioError as error:
            _NOT_HANDED_BACK[self._address, serial] = found
            cure = f"Unplug it, or run: airmeans mute --backend pluto --address {self._address}"
            if self._may_be_playing:
                log.warning("%s\n%s %s. %s", error, pluto, NOT_MUTED, cure)
            elif not self._transmits:
                log.warning("%s\n%s may be left with its transmit LO down. %s", error, pluto, cure)
            return
        if self._transmits:
            log.info(
                "%s %s, at a transmit gain of %g dB, and keeps its tuning. To transmit, a script "
                "sets tx_hardwaregain_chan0; replugging resets everything.",
                *(pluto, LEFT_MUTED, TX_GAINS_DB.low),
            )

    def _call(self, job: Callable[[PlutoConnection], T], extra_s: float = 0) -> T:
        def connected() -> T:
            try:
                if self._link is None:
                    self._link, self._link_is_tuned = self._connect(), False
                    self._found = (
                        self._found
                        or _NOT_HANDED_BACK.pop((self._address, self._link.serial), None)
                        or note_settings(self._link.context, transmits=self._transmits)
                    )
                    self._link.take_over()
                    self._may_be_playing = False
                return job(self._link)
            except OSError:
                self._drop_link()  # a late reply would be taken for the answer to the next call
                raise

        if self._closed:
            raise RadioError(f"The Pluto at {self._address} has been closed.")
        return self._worker.call(connected, self._deadline_s + extra_s, self._abandon_link)

    def _by_any_connection(self, silence: Callable[[PlutoConnection], None]) -> None:
        """When the usual connection hangs or has broken, a new one may still get through."""

        def afresh() -> None:
            silence(self._connect())
            self._may_be_playing = False

        if self._link is not None:
            with contextlib.suppress(RadioError):
                return self._call(silence)
        worker = self._new_worker()
        try:
            return worker.call(afresh, self._deadline_s, lambda: None)
        finally:
            worker.stop()

    def _connect(self) -> PlutoConnection:
        uri = resolved_uri(self._address)
        link = PlutoConnection(uri, self._deadline_s / 2, self._antennas, self._transmits)
        if self._only_virtual and not (is_on_this_host(uri) or "virtual" in link.model.lower()):
            raise RadioError(
                f"The Pluto at {self._address} is a real one.",
                "Set radio.backend to pluto, and name a carrier that you may use.",
            )
        if self._serial not in (None, link.serial):
            raise RadioError(
                f"The Pluto at {self._address} was {self._serial}, and is now {link.serial}.",
                "Give each Pluto its own address, then start again.",
            )
        self._serial = link.serial
        return link

    def _tuned(self, link: PlutoConnection) -> PlutoConnection:
        if self._tuning is None:
            raise RadioError("A radio must be tuned before it is used.")
        if not self._link_is_tuned:
            link.tune(*self._tuning)
            self._link_is_tuned = True
        return link

    def _mute(self, link: PlutoConnection) -> None:
        if self._may_be_playing:
            self._note_underflow(link)
            link.mute()
            self._may_be_playing = False

    def _note_underflow(self, link: PlutoConnection) -> None:
        if link.underflowed() and "underflow" not in self._faults:
            self._faults.append("underflow")

    def _abandon_link(self) -> None:
        try:
            if self._link is not None and self._transmits:
                self._link.silence()
        finally:
            self._drop_link()

    def _drop_link(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.release()

    def _new_worker(self) -> DeadlineWorker:
        hung = RadioError(f"The Pluto at {self._address} did not answer in time.", _CHECK_CABLE)
        return DeadlineWorker(self._explain, hung)

    def _explain(self, error: Exception) -> RadioError:
        code = error.errno if isinstance(error, OSError) else None
        if code == errno.EPIPE:
            cause = "it hung up or fell silent"
        else:
            cause = plain(getattr(error, "strerror", None) or f"{type(error).__name__}: {error}")
        return RadioError(
            f"The Pluto at {self._address} failed: {cause}.", _CURES.get(code, _CHECK_CABLE)
        )
