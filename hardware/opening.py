"""Open exactly one radio through UHD or SoapySDR, whose addresses are key=value pairs."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

from filelock import FileLock

from common.errors import RadioError

_TRIES, _PAUSE_S = 4, 0.2


def arguments_of(
    address: str | None, radio: str, example: str, *needed: tuple[str, ...]
) -> dict[str, str]:
    """Needs a key from each of `needed`. Given less, a library takes the first radio it finds."""
    pairs = (part.partition("=") for part in (address or "").split(","))
    arguments = {key.strip(): value.strip() for key, _, value in pairs}
    if any("eeprom" in key for key in arguments):  # a lab file may come from anyone
        raise RadioError(
            f"The address {address!r} would rewrite the radio's EEPROM.", "Remove that argument."
        )
    if not all(any(map(arguments.get, keys)) for keys in needed):
        raise RadioError(
            f"{address!r} does not name one {radio}."
            if address
            else f"A {radio} needs an address.",
            f"Set radio.address or --address to {example}.",
        )
    return arguments


def opened_in_turn(open_device: Callable[[], Any], deadline_s: float) -> Any:
    """To find its own radio, a library claims every free one for a moment, hiding it from others.

    The lock orders this user's processes. The retries serve where it is not shared, or not had.
    """
    name = f"airmeans-radios-{os.getuid() if os.name == 'posix' else ''}.lock"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.enter_context(FileLock(os.path.join(tempfile.gettempdir(), name), 5 * deadline_s))
        for _ in range(_TRIES - 1):
            with contextlib.suppress(RuntimeError):
                return open_device()
            time.sleep(_PAUSE_S)
        return open_device()
