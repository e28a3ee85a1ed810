"""Experiments that cannot run on radios are refused here, with the reason."""

from pathlib import Path

from common.errors import InputError
from common.limits import MAX_RADIO_ANTENNAS
from common.phy.encodings import refuse_coherent
from common.settings.experiment import LEARN, Settings
from edge_server.control.admission import CANNOT_BURST, max_nodes
from edge_server.link.radio_link import RadioLink
from edge_server.phy.calibration import OFFSET_TOLERANCE, read_calibration
from hardware.backends import RADIOS, require_carrier

_LOWEST_SNR_DB = -10


def check_for_radios(settings: Settings, nodes: int) -> None:
    """Refuse what only `simulate` can do, before anything is started."""
    radio = settings.radio
    RADIOS[radio.backend]
    backends = {radio.backend, *(node.backend for node in settings.nodes.values())}
    if settings.channel.is_exact:
        raise InputError(
            "channel.model is exact, but on radios the sum can only travel as a signal.",
            "Use `airmeans simulate` for exact sums, or choose another channel.model.",
        )
    if settings.channel.snr_db < _LOWEST_SNR_DB:
        raise InputError(
            f"channel.snr_db is {settings.channel.snr_db:g}; pilots need {_LOWEST_SNR_DB} or more.",
            "Raise it, or use `airmeans simulate`.",
        )
    if settings.job == LEARN:
        refuse_coherent(settings.learn.encoding or "")
    require_carrier(radio.carrier_hz, *filter(None, backends))
    if radio.framing == "burst" and backends & {"pluto", "virtual-pluto"}:
        raise InputError(f"A Pluto {CANNOT_BURST}.")
    if settings.channel.antennas > MAX_RADIO_ANTENNAS:
        raise InputError(
            f"channel.antennas is {settings.channel.antennas}.",
            f"Radios may have {MAX_RADIO_ANTENNAS} at most. Lower it, or use `airmeans simulate`.",
        )
    if nodes > max_nodes(settings):
        raise InputError(
            f"The band has pilots for {max_nodes(settings)} nodes, and there are {nodes}.",
            "Raise radio.fft_size, use fewer devices, or use `airmeans simulate`.",
        )
    if radio.calibration:
        read_calibration(Path(radio.calibration))


def require_frequency_lock(link: RadioLink) -> None:
    grid = link.grid
    for name, node in link.calibration.nodes.items():
        spacings = abs(node.offset_ppm) * 1e-6 * grid.carrier_hz / grid.spacing_hz
        if not grid.radio.correct_frequency and spacings > OFFSET_TOLERANCE:
            raise InputError(
                f"Node {name!r} is {spacings:.1f} tone spacings off frequency.",
                "Set radio.correct_frequency to true, or give the radios a common clock.",
            )
