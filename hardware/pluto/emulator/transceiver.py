"""The virtual Pluto's attributes: how they are listed, read and written."""

import errno
import math
import os
from xml.etree.ElementTree import Element, SubElement, tostring

from hardware.air.port import Antenna
from hardware.pluto import found_settings as places
from hardware.pluto.connection import AIR_CLOCK

MODEL = "Virtual PlutoSDR (airmeans)"
PHY, DAC, ADC, TDD = "iio:device0", "iio:device2", "iio:device3", "iio:device4"
NAMES = {PHY: places.PHY, DAC: places.DAC, ADC: places.ADC, TDD: places.TDD}

# An attribute's owner, in the words that iiod's commands use for it.
RX, TX = f"{PHY} INPUT voltage0", f"{PHY} OUTPUT voltage0"
SECOND_RX, SECOND_TX = f"{PHY} INPUT voltage1", f"{PHY} OUTPUT voltage1"
RX_LO, TX_LO = f"{PHY} OUTPUT altvoltage0", f"{PHY} OUTPUT altvoltage1"
FIR, PHY_DEBUG = f"{PHY} INPUT out", f"{PHY} DEBUG"
GATES = {ADC: f"{TDD} OUTPUT channel1", DAC: f"{TDD} OUTPUT channel2"}
TONES = [f"{DAC} OUTPUT altvoltage{index}" for index in range(8)]  # four to a transmitter
_TONE_NAMES = [f"TX{tx}_{rail}_F{tone}" for tx in "12" for rail in "IQ" for tone in "12"]
_CHANNEL_NAMES = {RX_LO: "RX_LO", TX_LO: "TX_LO", **dict(zip(TONES, _TONE_NAMES, strict=True))}
IDS = {name: key.split()[-1] for key, name in (NAMES | _CHANNEL_NAMES).items()}  # either will do
_SAMPLE_FORMATS = {DAC: "le:S16/16>>0", ADC: "le:S12/16>>0"}

# libxml2 complains of a document that has no DTD.
_DTD = """<!DOCTYPE context [
<!ELEMENT context ANY> <!ATTLIST context name CDATA #IMPLIED description CDATA #IMPLIED>
<!ELEMENT context-attribute ANY>
<!ATTLIST context-attribute name CDATA #IMPLIED value CDATA #IMPLIED>
<!ELEMENT device ANY> <!ATTLIST device id CDATA #IMPLIED name CDATA #IMPLIED>
<!ELEMENT channel ANY> <!ATTLIST channel id CDATA #IMPLIED name CDATA #IMPLIED type CDATA #IMPLIED>
<!ELEMENT scan-element ANY> <!ATTLIST scan-element index CDATA #IMPLIED format CDATA #IMPLIED>
<!ELEMENT attribute ANY> <!ATTLIST attribute name CDATA #IMPLIED>
<!ELEMENT debug-attribute ANY> <!ATTLIST debug-attribute name CDATA #IMPLIED>
]>"""

_CRYSTAL_HZ = 40e6
_LO_STEP_HZ = _CRYSTAL_HZ / 8388593
_BASEBAND_PLL_STEP_HZ = _CRYSTAL_HZ / 2088960
_LOWEST_RATE_HZ = {False: 2083333, True: 520833}  # without and with the FIR's decimation

Attributes = dict[str, dict[str, str]]  # owner -> name -> value


def _power_on_attributes(channels: int) -> Attributes:
    """An empty value is worked out when it is read."""
    rates = {"sampling_frequency": "", "sampling_frequency_available": ""}
    lo = {"frequency_available": "[325000000 1 3800000000]", "powerdown": "0"}
    attributes = {
        PHY: {
            "calib_mode": "auto",
            "calib_mode_available": "auto manual manual_tx_quad",
            "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
            "tx_path_rates": "",
            "xo_correction": "40000000",
            "xo_correction_available": "[39992000 1 40008000]",
        },
        PHY_DEBUG: {"loopback": "0", AIR_CLOCK: ""},
        FIR: {"voltage_filter_fir_en": "0"},
        TDD: {"enable": "0"},
        **{gate: {"polarity": "0"} for gate in GATES.values()},  # not the one that is latched
        RX_LO: {"frequency": "2400000000", **lo},
        TX_LO: {"frequency": "2450000000", **lo},
        RX: {
            "gain_control_mode": "slow_attack",
            "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "",
            "rf_bandwidth": "18000000",
            "rf_bandwidth_available": "[200000 1 56000000]",
            **{name: "1" for _, _, name in places.TRACKING},
            **rates,
        },
        TX: {
            "hardwaregain": "-10.000000 dB",
            "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
            "rf_bandwidth": "18000000",
            "rf_bandwidth_available": "[200000 1 40000000]",
            **rates,
        },
    }
    if channels == 2:
        attributes |= {SECOND_RX: dict(attributes[RX]), SECOND_TX: dict(attributes[TX])}
    for device, direction in ((DAC, "OUTPUT"), (ADC, "INPUT")):
        attributes[f"{device} DEBUG"] = {"direct_reg_access": ""}
        for rail in range(2 * channels):
            attributes[f"{device} {direction} voltage{rail}"] = dict(rates)
    for tone, name in zip(TONES[: 4 * channels], _TONE_NAMES, strict=False):
        phase = "90000" if "_I_" in name else "0"
        # As a script that used the tones leaves them. A fresh unit may have a scale of 0.
        attributes[tone] = {"raw": "1", "frequency": "250000", "phase": phase, "scale": "0.250000"}
    return attributes


def describe(attributes: Attributes, serial: str, firmware: str) -> bytes:
    context = Element("context", name="network", description="airmeans virtual Pluto")
    facts = {"hw_model": MODEL, "hw_serial": serial, "fw_version": firmware}
    for name, value in facts.items():
        SubElement(context, "context-attribute", name=name, value=value)
    devices = {key: SubElement(context, "device", id=key, name=NAMES[key]) for key in NAMES}
    for owner, values in attributes.items():
        device, *place = owner.split()
        parent = devices[device]
        if len(place) == 2:
            parent = SubElement(parent, "channel", id=place[1], type=place[0].lower())
            if owner in _CHANNEL_NAMES:
                parent.set("name", _CHANNEL_NAMES[owner])
            elif device in _SAMPLE_FORMATS:
                SubElement(parent, "scan-element", index=owner[-1], format=_SAMPLE_FORMATS[device])
        for name in values:
            SubElement(parent, "debug-attribute" if place == ["DEBUG"] else "attribute", name=name)
    return f'<?xml version="1.0" encoding="utf-8"?>{_DTD}'.encode() + tostring(context)


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Transceiver:
    """Raises `KeyError` for an unknown attribute, and `ValueError` for a value out of range."""

    def __init__(self, name: str, channels: int) -> None:
        self._name = name
        self.attributes = _power_on_attributes(channels)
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
            self._within(owner, "sampling_frequency", rate_hz)
            divider = 2 ** math.ceil(math.log2(715e6 / rate_hz))
            steps = round(rate_hz * divider / _BASEBAND_PLL_STEP_HZ)
            self._rate_hz = steps * _BASEBAND_PLL_STEP_HZ / divider
        else:
            choices = self.span(owner, "sampling_frequency")
            self._fpga_divider[device] = (1, 8)[choices.index(rate_hz)]
