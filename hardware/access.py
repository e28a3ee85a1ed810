"""Reach a radio, by way of the simulated air's socket if it lives there."""

import contextlib
from collections.abc import Callable, Iterator

from common.protocol.sockets import Security
from hardware.air.client import DEFAULT_AIR, AirClient
from hardware.backends import AIR_BACKENDS, RadioChoice, open_radio
from hardware.radio import Radio

RadioOpener = Callable[[], Radio]


@contextlib.contextmanager
def radio_opener(choice: RadioChoice, security: Security) -> Iterator[RadioOpener]:
    """A function that opens the radio, and opens it anew after a pulled cable."""
    if choice.backend in AIR_BACKENDS:
        with contextlib.closing(AirClient(choice.address or DEFAULT_AIR, security)) as air:
            yield lambda: open_radio(choice, air)
    else:
        yield lambda: open_radio(choice)
