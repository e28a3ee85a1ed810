"""The virtual Pluto's settings: their ranges, their rounding, and the writes that they refuse."""

import errno
import math
import os

from hardware.air.port import Antenna
from hardware.pluto.emulator.description import (
    ADC,
    DAC,
    FIR,
    PHY,
    RX,
    RX_LO,
    SECOND_RX,
    SECOND_TX,
    TX,
    TX_LO,
    power_on_attributes,
)

_CRYSTAL_HZ = 40e6
_LO_STEP_HZ = _CRYSTAL_HZ / 8388593
_BASEBAND_PLL_STEP_HZ = _CRYSTAL_HZ / 2088960
_LOWEST_RATE_HZ = {False: 2083333, True: 520833}  # without and with the FIR's decimation


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Transceiver:
    """Raises `KeyError` for an unknown attribute, and `ValueError` for a value out of range."""

    def __init__(self, name: str, channels: int) -> None:
        self._name = name
        self.attributes = power_on_attributes(channels)
        self.firmware = 39  # v0.39
        self.calibration_tones_hz: list[float] = []  # the LOs of those sent; too brief for the air
        self._rate_hz = 30.72e6
        self._fpga_divider = {DAC: 1, ADC: 1}

    def number(self, owner: str, name: str) -> float:
        return float(self.attributes[owner][name].split()[0])

    def span(self, owner: str, name: str) -> list[float]:
        """Lowest, step and highest."""
        return [float(word) for word in self._value(owner, f"{name}_available").strip("[]").split()]

    def has_automatic_gain(self, path: str) -> bool:
        return self.attributes[path]["gain_control_mode"] != "manual"

    def antenna(self, path: str) -> Antenna:
        device, lo = (DAC, TX_LO) if path in (TX, SECOND_TX) else (ADC, RX_LO)
        trim = _CRYSTAL_HZ / self.number(PHY, "xo_correction")
        return Antenna(
            f"{self._name} TX2" if path == SECOND_TX else self._name,
            self.number(lo, "frequency") * trim,
            self._rate_hz / self._fpga_divider[device] * trim,
            self.number(path, "hardwaregain"),
        )

    def read(self, owner: str, name: str) -> str:
        if self.firmware <= 29 and (owner, name) == (TX, "hardwaregain_available"):
            return "[0 250 89750]"  # attenuations, in thousandths of a dB
        return self._value(owner, name)

    def _value(self, owner: str, name: str) -> str:
        if stored := self.attributes[owner][name]:
            return stored
        device, rate = owner.split()[0], int(self._rate_hz)
        if name == "sampling_frequency":
            return str(rate // self._fpga_divider.get(device, 1))
        if name == "sampling_frequency_available" and device == PHY:
            return f"[{_LOWEST_RATE_HZ[self._fir_is_on]} 1 61440000]"
        if name == "sampling_frequency_available":
            return f"{rate} {rate // 8} "
        if name == "hardwaregain_available":
            return "[-1 1 73]" if self.number(RX_LO, "frequency") <= 1.3e9 else "[-3 1 71]"
        dac = rate * (16 if self._fir_is_on else 4)
        return f"BBPLL:{8 * dac} DAC:{dac} T2:{dac} T1:{dac // 2} TF:{dac // 4} TXSAMP:{rate}"

    def write(self, owner: str, name: str, text: str) -> None:
        if name not in self.attributes[owner]:
            raise KeyError(name)
        if name.endswith("_available") or name == "tx_path_rates":
            raise refusal(errno.EACCES)
        calibrates = owner.startswith(PHY) and name in ("sampling_frequency", "rf_bandwidth")
        if calibrates and self.attributes[PHY]["calib_mode"] != "manual_tx_quad":
            self.calibration_tones_hz.append(self.number(TX_LO, "frequency"))  # it powers the LO
        if name == "sampling_frequency":
            self._set_rate(owner, int(text))
        else:
            self.attributes[owner][name] = self._accepted(owner, name, text)

    def set_rx_gain(self, path: str, gain_db: float) -> None:
        """What the AGC does."""
        low, _, high = self.span(path, "hardwaregain")
        self.attributes[path]["hardwaregain"] = f"{round(min(max(gain_db, low), high)):.6f} dB"

    @property
    def _fir_is_on(self) -> bool:
        return bool(self.number(FIR, "voltage_filter_fir_en"))

    def _accepted(self, owner: str, name: str, text: str) -> str:
        if name == "filter_fir_config":
            return "FIR Rx: 128,4 Tx: 128,4"
        if name in ("gain_control_mode", "calib_mode"):
            if text not in self.read(owner, f"{name}_available").split():
                raise ValueError(text)
            return text
        if name == "hardwaregain":
            if owner in (RX, SECOND_RX) and self.has_automatic_gain(owner):
                raise refusal(errno.EOPNOTSUPP)
            step = self.span(owner, name)[1]
            return f"{step * math.trunc(self._within(owner, name, float(text)) / step):.6f} dB"
        if name == "scale":
            if not 0 <= float(text) <= 1:
                raise ValueError(text)
            return f"{float(text):.6f}"
        value = int(text)
        if name == "rf_bandwidth":
            low, _, high = self.span(owner, name)
            return str(int(min(max(value, low), high)))
        if f"{name}_available" in self.attributes[owner]:
            self._within(owner, name, value)
        elif not 0 <= value < 2**32:
            raise ValueError(text)
        if name == "frequency" and owner in (RX_LO, TX_LO):
            value = round(round(value / _LO_STEP_HZ) * _LO_STEP_HZ)
        if owner == FIR and not value and self._rate_hz < _LOWEST_RATE_HZ[False] - 1:
            raise ValueError("this rate needs the FIR")
        return str(value)

    def _within(self, owner: str, name: str, value: float) -> float:
        low, _, high = self.span(owner, name)
        if not low <= value <= high:
            raise ValueError(value)
        return value

    def _set_rate(self, owner: str, rate_hz: int) -> None:
        device = owner.split()[0]
        if device == PHY:
            divider = 2 ** math.ceil(
                math.log2(715e6 / self._within(owner, "sampling_frequency", rate_hz))
            )
            steps = round(rate_hz * divider / _BASEBAND_PLL_STEP_HZ)
            self._rate_hz = steps * _BASEBAND_PLL_STEP_HZ / divider
        else:
            choices = self.span(owner, "sampling_frequency")
            self._fpga_divider[device] = (1, 8)[choices.index(rate_hz)]
