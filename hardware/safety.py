"""The limits that a node sets on its own transmitter, whatever the server asks."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from common.arrays import Samples
from common.errors import InputError, PeerError
from common.phy.tone_grid import MAX_OFFSET_PPM
from hardware.guard import GuardedRadio, RadioOpener
from hardware.radio import RadioInfo

DEFAULT_BACKOFF_DB = 10.0
# Any deeper, and a lone tone is lost in the rounding of a 12-bit converter.
DIGITAL_RANGE_DB = 30.0
_LOWEST_GAIN_DB = -100.0  # that a message can carry
_FULL_SCALE = 0.999


@dataclass(frozen=True)
class TransmitLimits:
    carrier_hz: float | None  # None: any, which only a simulated radio may have
    max_gain_db: float | None  # None: `DEFAULT_BACKOFF_DB` under the radio's top
    max_sample_rate_hz: float


def gain_ceiling_db(info: RadioInfo, max_gain_db: float | None) -> float:
    """The radio's own range can lower the user's ceiling, and never lift it."""
    lowest, top = info.tx_gains_db
    if max_gain_db is None:
        return max(top - DEFAULT_BACKOFF_DB, _LOWEST_GAIN_DB)
    if not lowest <= max_gain_db:
        raise InputError(
            f"The gain ceiling of {max_gain_db:g} dB is under this radio's lowest: it gives its "
            f"range as {lowest:g} to {top:g} dB.",
            "If its data sheet agrees, set --max-tx-gain (radio.max_tx_gain_db) in that scale. "
            "If not, update its firmware or driver: a higher ceiling could mean full power.",
        )
    return min(max_gain_db, top)


class Transmitter:
    """Its gains go on below the radio's lowest, by scaling the samples."""

    def __init__(self, open_radio: RadioOpener, limits: TransmitLimits) -> None:
        self._open_radio, self._limits = open_radio, limits
        self._radio: GuardedRadio | None = None
        self._info: RadioInfo | None = None
        self._lowest_analogue_db = 0.0
        self.playing = False
        self._kept_samples = 0  # of the loop whose phase is kept, also while it is paused

    @property
    def radio(self) -> GuardedRadio:
        if self._radio is None:
            self._radio = self._open_radio()
        return self._radio

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        """Returns the radio's facts, with the range of gains that `play` takes."""
        limits = self._limits
        if limits.carrier_hz is not None and abs(carrier_hz - limits.carrier_hz) > 1:
            raise InputError(
                f"The server asks for {carrier_hz / 1e6:g} MHz, but this node may only use "
                f"{limits.carrier_hz / 1e6:g} MHz.",
                "Make the experiment's radio.carrier_hz and the node's --carrier agree.",
            )
        if sample_rate_hz > limits.max_sample_rate_hz:
            raise InputError(
                f"The server asks for {sample_rate_hz / 1e6:g} MS/s, wider than this node's "
                f"limit of {limits.max_sample_rate_hz / 1e6:g} MS/s.",
                "If your band has room, raise the node's radio.max_sample_rate_hz.",
            )
        info = self.radio.tune(carrier_hz, sample_rate_hz)
        self.playing, self._kept_samples = False, 0
        ceiling = gain_ceiling_db(info, limits.max_gain_db)
        self._lowest_analogue_db = info.tx_gains_db[0]
        digital_db = max(DIGITAL_RANGE_DB - 6 * max(12 - info.converter_bits, 0), 0)  # 6 dB a bit
        lowest = max(self._lowest_analogue_db - digital_db, _LOWEST_GAIN_DB)
        self._info = replace(info, tx_gain_range_db=(lowest, ceiling))
        return self._info

    def play(
        self,
        samples: Samples,
        gain_db: float,
        offset_hz: float,
        start_s: float | None,
        phase: Literal["any", "new", "kept"] = "any",
    ) -> None:
        """A loop whose `phase` is new or kept runs on through each `pause`."""
        assert self._info is not None
        if phase != "any" and not self.radio.keeps_phase:
            raise PeerError("a long frame for a radio that cannot keep its phase")
        if abs(offset_hz) > MAX_OFFSET_PPM * 1e-6 * self._info.carrier_hz:
            raise PeerError(f"a shift of {offset_hz:g} Hz, more than any crystal needs")
        if start_s is not None and self._info.timing == "none":
            raise PeerError("a timed burst for a radio that cannot start on time")
        lowest, ceiling = self._info.tx_gains_db
        gain_db = min(max(gain_db, lowest), ceiling)
        samples = np.clip(samples.view(np.float32), -_FULL_SCALE, _FULL_SCALE).view(np.complex64)
        if gain_db < self._lowest_analogue_db:
            # The gain alone sets the factor: one that followed the waveform would corrupt the sum.
            samples = samples * np.float32(10 ** ((gain_db - self._lowest_analogue_db) / 20))
            gain_db = self._lowest_analogue_db
        self.playing = True
        is_running, self._kept_samples = self._kept_samples == len(samples), 0
        if start_s is not None:
            self.radio.send_at(samples, gain_db, offset_hz, start_s)
        else:
            load = self.radio.overwrite_loop if phase == "kept" and is_running else self.radio.loop
            load(samples, gain_db, offset_hz)
            self._kept_samples = len(samples) * (phase != "any")

    def pause(self) -> None:
        if not self._kept_samples:
            self.mute()
        elif self.playing:
            self.radio.pause_loop()
            self.playing = False

    def mute(self) -> None:
        if self.playing or self._kept_samples:
            self.radio.mute()
            self.playing, self._kept_samples = False, 0

    def close(self) -> None:
        """Mute and let go. The next `tune` opens the radio anew."""
        radio, self._radio = self._radio, None
        self.playing, self._kept_samples = False, 0
        if radio is not None:
            radio.close()
