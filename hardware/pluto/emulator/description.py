"""The virtual Pluto's devices, channels and attributes, and the XML that lists them."""

from xml.etree.ElementTree import Element, SubElement, tostring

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

Attributes = dict[str, dict[str, str]]  # owner -> name -> value


def power_on_attributes(channels: int) -> Attributes:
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
