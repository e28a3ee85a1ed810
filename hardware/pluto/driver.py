"""The ADALM-Pluto driver: a new connection after a failure, and the settings handed back."""

import contextlib
import errno
import threading
from collections.abc import Callable, Iterator

from common.arrays import Samples
from common.errors import RadioError, log, plain
from hardware import radio
from hardware.pluto.address import checked_address, is_on_this_host, resolved_uri
from hardware.pluto.connection import TX_GAINS_DB, PlutoConnection
from hardware.pluto.found_settings import TONE_SCALES, Values, note_settings, without
from hardware.radio import LEFT_MUTED, Capture, RadioChoice, RadioInfo
from hardware.vendor_libraries import load_iio

_CHECK_CABLE = "Check its cable and its address. If they are right, replug it."
_CURES: dict[int | None, str] = {
    errno.EBUSY: "Another program is using it. Stop that program, or replug the Pluto.",
    errno.EACCES: "Install deploy/53-airmeans-pluto.rules, then replug the Pluto.",
    errno.EINVAL: "It refused a setting. Check radio.carrier_hz and radio.sample_rate_hz.",
    errno.ENOMEM: "Lower radio.periods or radio.fft_size.",
}
# By address and serial. A Pluto that is opened again after a failure still has our own settings.
_NOT_HANDED_BACK: dict[tuple[str, str], Values] = {}


class PlutoRadio(radio.Radio, radio.Transmits, radio.Receives, radio.KeepsPhase):
    _may_hold_interpreter = False

    def __init__(self, choice: RadioChoice) -> None:
        self._choice, self._address = choice, checked_address(choice.address)
        load_iio()
        self._link: PlutoConnection | None = None
        self._in_use = threading.Lock()  # held by the call that has `_link`, also while it hangs
        self._found: Values | None = None
        self._serial = ""
        self._tuning: tuple[float, float] | None = None
        self._may_be_playing = self._underflowed = False
        try:
            with self._connected() as link:
                self.keeps_phase = link.keeps_phase
        except BaseException:
            self.close()
            raise

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        self._tuning = None
        with self._connected() as link:
            info = link.tune(carrier_hz, sample_rate_hz)
        self._tuning = carrier_hz, sample_rate_hz
        return info

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        with self._connected() as link:
            self._mute(link)
            self._play(link.loop, samples, gain_db, offset_hz)

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        with self._connected() as link:
            self._play(link.overwrite, samples, gain_db, offset_hz)

    def pause_loop(self) -> None:
        with self._connected() as link:
            link.pause()

    def bench_clock_s(self) -> float:
        with self._connected() as link:
            return link.bench_clock_s()

    def mute(self) -> None:
        if self._may_be_playing:
            self._by_any_connection(self._mute)

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        with self._connected() as link:
            return link.capture(count, gain_db)

    def take_faults(self) -> list[str]:
        if self._may_be_playing:
            with self._connected() as link:
                self._underflowed |= link.underflowed()
        underflowed, self._underflowed = self._underflowed, False
        return ["underflow"] * underflowed

    def close(self) -> None:
        if (found := self._found) is not None:
            self._hand_back(found)
        self._found = None
        if not self._in_use.locked():
            self._drop_link()

    def _hand_back(self, found: Values) -> None:
        transmits, pluto = self._choice.transmits, f"The Pluto at {self._address}"

        def hand_back(link: PlutoConnection) -> None:
            # A lost connection may still hold our loop, whose end would switch the tones on.
            loop_may_linger = transmits and link is not self._link
            link.hand_back(without(found, TONE_SCALES) if loop_may_linger else found)

        try:
            self._by_any_connection(hand_back)
        except RadioError as error:
            _NOT_HANDED_BACK[self._address, self._serial] = found
            cure = f"Unplug it, or run: airmeans mute --backend pluto --address {self._address}"
            if not transmits:
                log.warning("%s\n%s may be left with its transmit LO down. %s", error, pluto, cure)
            return
        if transmits:
            log.info(
                "%s %s, at a transmit gain of %g dB, and keeps its tuning. To transmit, a script "
                "sets tx_hardwaregain_chan0; replugging resets everything.",
                *(pluto, LEFT_MUTED, TX_GAINS_DB.low),
            )

    @contextlib.contextmanager
    def _connected(self) -> Iterator[PlutoConnection]:
        """The usual connection, made anew and tuned again if it was lost."""
        with self._in_use, self._explained():
            try:
                if self._link is None:
                    self._link = self._connect()
                    self._found = (
                        self._found
                        or _NOT_HANDED_BACK.pop((self._address, self._serial), None)
                        or note_settings(self._link.context, transmits=self._choice.transmits)
                    )
                    self._link.take_over()
                    self._may_be_playing = False
                    if self._tuning:
                        self._link.tune(*self._tuning)
                yield self._link
            except RadioError:
                raise
            except BaseException:
                self._drop_link()  # a late reply would be taken for the answer to the next call
                raise

    def _by_any_connection(self, silence: Callable[[PlutoConnection], None]) -> None:
        """When the usual connection hangs or has broken, a new one may still get through."""
        if self._link is not None and not self._in_use.locked():
            with contextlib.suppress(RadioError), self._connected() as link:
                return silence(link)
        with self._explained():
            return silence(self._connect())

    def _connect(self) -> PlutoConnection:
        choice, uri = self._choice, resolved_uri(self._address)
        link = PlutoConnection(uri, choice.deadline_s / 2, choice.antennas, choice.transmits)
        is_virtual = is_on_this_host(uri) or "virtual" in link.model.lower()
        if choice.backend == "virtual-pluto" and not is_virtual:
            raise RadioError(
                f"The Pluto at {self._address} is a real one.",
                "Set radio.backend to pluto, and name a carrier that you may use.",
            )
        if self._serial not in ("", link.serial):
            raise RadioError(
                f"The Pluto at {self._address} was {self._serial}, and is now {link.serial}.",
                "Give each Pluto its own address, then start again.",
            )
        self._serial = link.serial
        return link

    def _play(self, load: Callable[..., None], *arguments: object) -> None:
        try:
            self._may_be_playing = True
            load(*arguments)
        finally:
            self._may_be_playing = True  # also if another thread muted while this one hung

    def _mute(self, link: PlutoConnection) -> None:
        if self._may_be_playing:
            self._underflowed |= link.underflowed()
            link.mute()
            self._may_be_playing = False

    def _drop_link(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.release()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = plain(error.strerror or str(error))
            cause = "it hung up or fell silent" if error.errno == errno.EPIPE else cause
            cure = _CURES.get(error.errno, _CHECK_CABLE)
            raise RadioError(f"The Pluto at {self._address} failed: {cause}.", cure) from None
