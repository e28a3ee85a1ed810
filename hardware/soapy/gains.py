"""A SoapySDR device's gain. The modules share one figure out as they like, and may only echo it."""

import math
from typing import Any

from hardware.driver_checks import Span
from hardware.soapy.streams import RX, TX

# From librtlsdr. Asked for a whole dB, as its module does, the tuner takes the next of these.
_R820T_GAINS_DB = (
    *(0, 1.4, 2.7, 3.7, 7.7, 8.7, 12.5, 14.4, 15.7, 16.6, 19.7, 20.7, 22.9, 25.4),
    *(28, 29.7, 32.8, 33.8, 36.4, 37.2, 38.6, 40.2, 42.1, 43.4, 44.5, 48, 49.6),
)
_HACKRF_TOPS_DB = {TX: 47, RX: 100}  # without the 14 dB amplifier, which stays off


def gain_span(device: Any, direction: int) -> Span:
    if device.getDriverKey() == "HackRF":
        return Span(0, 0, _HACKRF_TOPS_DB[direction])
    gains = device.getGainRange(direction, 0)
    return Span(gains.minimum(), 0, min(gains.maximum(), 100))  # as much as a message can carry


def set_tx_gain(device: Any, gain_db: float) -> None:
    """Of channel 0. A HackRF takes whole dB."""
    device.setGain(TX, 0, *["VGA"] * (device.getDriverKey() == "HackRF"), gain_db)


def set_rx_gain(device: Any, channel: int, gain_db: float) -> float:
    """Takes a step at or below `gain_db`, and returns it."""
    if device.getDriverKey() == "HackRF":
        lna_db = min(8 * math.ceil(gain_db / 16), 8 * (gain_db // 8), 40)
        vga_db = (gain_db - lna_db) // 2 * 2
        device.setGain(RX, channel, "LNA", lna_db)
        device.setGain(RX, channel, "VGA", vga_db)
        return lna_db + vga_db
    if device.getHardwareKey() in ("R820T", "R828D"):
        step_db = max(step for step in _R820T_GAINS_DB if step <= gain_db)
        device.setGain(RX, channel, step_db)
        return step_db
    device.setGain(RX, channel, gain_db)
    return min(float(device.getGain(RX, channel)), gain_db)
