"""The limits that a node sets on its own transmitter, whatever the server asks."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Samples
from common.errors import InputError, PeerError, RadioError
from common.phy.tone_grid import MAX_OFFSET_PPM
from hardware.radio import Radio, RadioInfo, RadioOpener

DEFAULT_BACKOFF_DB = 10.0
_FULL_SCALE = 0.999


@dataclass(frozen=True)
class TransmitLimits:
    carrier_hz: float | None  # None: any, which only a simulated radio may have
    max_gain_db: float | None  # None: `DEFAULT_BACKOFF_DB` under the radio's top
    max_sample_rate_hz: float


class Transmitter:
    def __init__(self, open_radio: RadioOpener, limits: TransmitLimits) -> None:
        self._open_radio, self._limits = open_radio, limits
        self._radio: Radio | None = None
        self._info: RadioInfo | None = None
        self.playing = False

    @property
    def radio(self) -> Radio:
        if self._radio is None:
            self._radio = self._open_radio()
        return self._radio

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        """Returns the radio's facts, with its top gain lowered to the ceiling."""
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
        self.playing = False
        lowest, top = info.tx_gain_range_db
        ceiling = top - DEFAULT_BACKOFF_DB if limits.max_gain_db is None else limits.max_gain_db
        if ceiling < lowest:
            raise InputError(
                f"The gain ceiling of {ceiling:g} dB is under this radio's lowest, {lowest:g} dB.",
                "Raise --max-tx-gain (radio.max_tx_gain_db).",
            )
        self._info = replace(info, tx_gain_range_db=(lowest, min(ceiling, top)))
        return self._info

    def play(
        self, samples: Samples, gain_db: float, offset_hz: float, start_s: float | None
    ) -> None:
        assert self._info is not None
        if abs(offset_hz) > MAX_OFFSET_PPM * 1e-6 * self._info.carrier_hz:
            raise PeerError(f"a shift of {offset_hz:g} Hz, more than any crystal needs")
        if start_s is not None and self._info.timing == "none":
            raise PeerError("a timed burst for a radio that cannot start on time")
        lowest, ceiling = self._info.tx_gain_range_db
        gain_db = min(max(gain_db, lowest), ceiling)
        samples = np.clip(samples.view(np.float32), -_FULL_SCALE, _FULL_SCALE).view(np.complex64)
        self.playing = True
        if start_s is None:
            self.radio.loop(samples, gain_db, offset_hz)
        else:
            self.radio.send_at(samples, gain_db, offset_hz, start_s)

    def mute(self) -> None:
        if self.playing:
            self.radio.mute()
            self.playing = False

    def close(self) -> None:
        """Mute and let go. The next `tune` opens the radio anew."""
        radio, self._radio, self.playing = self._radio, None, False
        if radio is not None:
            with contextlib.suppress(RadioError):
                radio.close()
