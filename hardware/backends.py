"""Open a radio by its backend's name. Vendor libraries load only when they are needed."""

from dataclasses import dataclass

from common.errors import RadioError
from common.experiment import Backend, Source
from hardware.air_port import AirPort
from hardware.loopback import LoopbackRadio
from hardware.radio import Radio

REAL_BACKENDS = ("pluto", "usrp")
AIR_BACKENDS = ("loopback", "virtual-usrp")  # their address is the simulated air's


@dataclass(frozen=True)
class RadioChoice:
    name: str
    backend: Backend
    address: str | None
    clock_source: Source = "internal"
    time_source: Source = "internal"


def open_radio(choice: RadioChoice, air: AirPort | None = None) -> Radio:
    """`air` is needed for `AIR_BACKENDS`; the others reach their radio by its address."""
    if choice.backend == "loopback":
        assert air is not None
        return LoopbackRadio(air, choice.name)
    raise RadioError(f"There is no driver for {choice.backend}.")
