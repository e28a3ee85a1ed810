"""Open a radio by its backend's name. Vendor libraries load only when they are needed."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from common.errors import InputError, RadioError
from common.plugins.registry import Registry
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security
from common.settings.experiment import NodeRadio, Settings
from hardware.air.loopback import LoopbackRadio
from hardware.air.port import AirPort
from hardware.air.remote import DEFAULT_AIR, AirClient
from hardware.guard import GuardedRadio, RadioOpener
from hardware.pluto.driver import PlutoRadio
from hardware.pluto.emulator import VirtualPluto
from hardware.radio import Radio, RadioChoice
from hardware.soapy.driver import open_soapy
from hardware.usrp.driver import UsrpRadio, checked_usrp_address
from hardware.usrp.emulator import VirtualUsrp
from hardware.vendor_libraries import load_uhd

AIR_BACKENDS = ("loopback", "virtual-usrp")  # their address is the simulated air's
RADIOS: Registry[Callable[[RadioChoice], Radio]] = Registry("radio")


def register_radio(
    name: str, open_radio: Callable[[RadioChoice], Radio], *, version: str | None = None
) -> None:
    """Make a radio available as `radio.backend: name`. `open_radio` may be its class."""
    if not callable(open_radio):
        raise InputError(f"The radio {name!r} cannot be opened.", "Give its class.")
    RADIOS.add(name, open_radio, version)


def is_real(backend: str) -> bool:
    """Whether it may radiate. Any radio that is not known to be simulated may."""
    return backend not in (*AIR_BACKENDS, "virtual-pluto")


def require_carrier(carrier_hz: float | None, *backends: str) -> None:
    if carrier_hz is None and any(map(is_real, backends)):
        raise InputError(
            "A real radio transmits only on a frequency that you name.",
            "Set radio.carrier_hz (at a node, --carrier) to one that you are permitted to use.",
        )


def _open_virtual_usrp(choice: RadioChoice) -> Radio:
    unit = VirtualUsrp(choice.air, choice.name, "B210" if choice.antennas > 1 else "B200")
    return UsrpRadio({"name": choice.name}, unit.uhd, choice)


register_radio("loopback", lambda choice: LoopbackRadio(choice.air, choice.name, choice.antennas))
register_radio("pluto", PlutoRadio)
register_radio("virtual-pluto", PlutoRadio)
register_radio("usrp", lambda c: UsrpRadio(checked_usrp_address(c.address), load_uhd(), c))
register_radio("virtual-usrp", _open_virtual_usrp)
register_radio("soapy", open_soapy)


def open_radio(choice: RadioChoice, air: AirPort | None = None) -> GuardedRadio:
    """`air` is needed for `AIR_BACKENDS`; the others reach their radio by its address."""
    plugin = RADIOS[choice.backend]
    if not (plugin.built_in or choice.address):  # a vendor's library would take the first it finds
        raise RadioError(f"The {plugin} needs an address.", "Set radio.address or --address.")
    return GuardedRadio(plugin, replace(choice, air=air) if plugin.built_in else choice)


def hosted(choice: RadioChoice, air: AirPort, stack: contextlib.ExitStack) -> RadioChoice:
    """A virtual Pluto that has no address is served from this process, until `stack` closes."""
    if choice.backend != "virtual-pluto" or choice.address:
        return choice
    pluto = VirtualPluto(air, choice.name, channels=min(choice.antennas, 2))
    return replace(choice, address=stack.enter_context(pluto).uri)


@contextlib.contextmanager
def radio_opener(choice: RadioChoice, security: Security) -> Iterator[RadioOpener]:
    """A function that opens the radio for its role, and opens it anew after a pulled cable."""
    in_the_air = choice.backend in AIR_BACKENDS
    air = AirClient(choice.address or DEFAULT_AIR, security) if in_the_air else None

    def open_for_its_role() -> GuardedRadio:
        with contextlib.ExitStack() as unless_fit:
            radio = unless_fit.enter_context(contextlib.closing(open_radio(choice, air)))
            radio.require_role(transmits=choice.transmits)
            unless_fit.pop_all()
        return radio

    with contextlib.closing(air) if air else contextlib.nullcontext():
        yield open_for_its_role


def radio_of(settings: Settings, name: str) -> RadioChoice:
    """The radio that an experiment gives to a node, or to `SERVER_RADIO`."""
    radio, own = settings.radio, settings.nodes.get(name, NodeRadio())
    backend = own.backend or radio.backend
    shares_air = backend in AIR_BACKENDS and radio.backend in AIR_BACKENDS
    address = own.address or (radio.address if name == SERVER_RADIO or shares_air else None)
    choice = RadioChoice(name, backend, address, radio.clock_source, radio.time_source)
    if name == SERVER_RADIO:
        return replace(choice, antennas=settings.channel.antennas, transmits=False)
    return choice


def radios_of(settings: Settings) -> list[RadioChoice]:
    """The server's radio, then each node's."""
    return [radio_of(settings, name) for name in (SERVER_RADIO, *settings.nodes)]
