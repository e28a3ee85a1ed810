"""Open a radio by its backend's name. Vendor libraries load only when they are needed."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security
from common.settings.experiment import Backend, NodeRadio, Settings, Source
from hardware.air.client import DEFAULT_AIR, AirClient
from hardware.air.loopback import LoopbackRadio
from hardware.air.port import AirPort
from hardware.pluto.driver import PlutoRadio
from hardware.radio import Radio, RadioOpener
from hardware.usrp.driver import UsrpRadio, checked_usrp_address
from hardware.usrp.emulator import VirtualUsrp
from hardware.vendor_libraries import load_uhd

REAL_BACKENDS = ("pluto", "usrp")
AIR_BACKENDS = ("loopback", "virtual-usrp")  # their address is the simulated air's


@dataclass(frozen=True)
class RadioChoice:
    name: str
    backend: Backend
    address: str | None
    clock_source: Source = "internal"
    time_source: Source = "internal"

    @classmethod
    def of(cls, settings: Settings, name: str) -> "RadioChoice":
        """The radio that an experiment gives to a node, or to `SERVER_RADIO`."""
        radio, own = settings.radio, settings.nodes.get(name, NodeRadio())
        backend = own.backend or radio.backend
        shares_air = backend in AIR_BACKENDS and radio.backend in AIR_BACKENDS
        address = own.address or (radio.address if name == SERVER_RADIO or shares_air else None)
        return cls(name, backend, address, radio.clock_source, radio.time_source)


def open_radio(choice: RadioChoice, air: AirPort | None = None) -> Radio:
    """`air` is needed for `AIR_BACKENDS`; the others reach their radio by its address."""
    sources = choice.clock_source, choice.time_source
    if choice.backend in ("pluto", "virtual-pluto"):
        return PlutoRadio(choice.address, only_virtual=choice.backend == "virtual-pluto")
    if choice.backend == "usrp":
        address = checked_usrp_address(choice.address)
        return UsrpRadio(load_uhd(), address, *sources)
    assert air is not None
    if choice.backend == "virtual-usrp":
        return UsrpRadio(VirtualUsrp(air, choice.name).uhd, f"name={choice.name}", *sources)
    return LoopbackRadio(air, choice.name)


@contextlib.contextmanager
def radio_opener(choice: RadioChoice, security: Security) -> Iterator[RadioOpener]:
    """A function that opens the radio, and opens it anew after a pulled cable."""
    if choice.backend in AIR_BACKENDS:
        with contextlib.closing(AirClient(choice.address or DEFAULT_AIR, security)) as air:
            yield lambda: open_radio(choice, air)
    else:
        yield lambda: open_radio(choice)


def radios_of(settings: Settings) -> list[RadioChoice]:
    """The server's radio, then each node's."""
    return [RadioChoice.of(settings, name) for name in (SERVER_RADIO, *settings.nodes)]
