"""A Pluto's settings outlive the program that made them. These are noted, and put back."""

from typing import Any

DEVICES = PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
TDD = "iio-axi-tdd-0"  # from firmware v0.38 on

Place = tuple[str, str, str]  # a device, "in ID" or "out ID" of its channel, and an attribute
Values = dict[Place, str]  # in the order in which they can be written

RATE = PHY, "in voltage0", "sampling_frequency"
TX_LO_IS_DOWN = PHY, "out altvoltage1", "powerdown"
TONES_ARE_ON = DAC, "out altvoltage0", "raw"  # one switch for the whole DAC
TONE_SCALES = [(DAC, f"out altvoltage{n}", "scale") for n in range(8)]
TX_GAINS = [(PHY, f"out voltage{n}", "hardwaregain") for n in range(2)]
RX_GAINS = [(PHY, f"in voltage{n}", "hardwaregain") for n in range(2)]
GAIN_MODES = [(PHY, f"in voltage{n}", "gain_control_mode") for n in range(2)]
GATES = [(TDD, f"out channel{n}", "polarity") for n in (1, 2)]  # of the receiver, the transmitter
TRACKING = [
    (PHY, "in voltage0", f"{what}_tracking_en")
    for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")
]
TUNING = [
    RATE,
    (PHY, "in out", "voltage_filter_fir_en"),
    (ADC, "in voltage0", "sampling_frequency"),
    (DAC, "out voltage0", "sampling_frequency"),
    (PHY, "in voltage0", "rf_bandwidth"),
    (PHY, "out voltage0", "rf_bandwidth"),
    (PHY, "out altvoltage0", "frequency"),
    (PHY, "debug", "loopback"),
]


def _attribute(context: Any, place: Place) -> Any:
    """None if this Pluto lacks it, as most lack the second channel."""
    device, (side, _, channel) = context.find_device(place[0]), place[1].partition(" ")
    if side == "debug":
        return device.debug_attrs.get(place[2])
    owner = device.find_channel(channel, side == "out")
    return owner and owner.attrs.get(place[2])


def present(context: Any, places: list[Place]) -> dict[Place, Any]:
    return {place: found for place in places if (found := _attribute(context, place))}


def read(context: Any, places: list[Place]) -> Values:
    return {place: found.value.split()[0] for place, found in present(context, places).items()}


def without(values: Values, places: list[Place]) -> Values:
    return {place: value for place, value in values.items() if place not in places}


def note_settings(context: Any, *, transmits: bool) -> Values:
    """A transmitter keeps its tuning: going back would send calibration tones off its band."""
    modes, scales = read(context, GAIN_MODES), read(context, TONE_SCALES)
    common = modes | read(context, TRACKING) | scales
    if transmits:
        return common
    pairs = zip(RX_GAINS, modes.values(), strict=False)
    rx_gains = [gain for gain, mode in pairs if mode == "manual"]
    # Tones that could be heard stay off. Scripts that want them switch them on.
    switch = [] if any(map(float, scales.values())) else [TONES_ARE_ON]
    transmitter = read(context, [*switch, TX_LO_IS_DOWN, *TX_GAINS])
    return read(context, TUNING + rx_gains) | common | transmitter


def put_back(sdr: Any, values: Values) -> None:
    for place, value in values.items():
        found = _attribute(sdr.ctx, place)
        if found.value.split()[0] == value:
            continue
        if place == RATE:
            sdr.sample_rate = max(int(value), 521_000)  # with a filter that suits it
        else:
            found.value = value
