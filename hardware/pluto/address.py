"""Name exactly one Pluto. Given less, libiio searches and takes the first that it finds."""

import ipaddress
import re
import socket

from common.errors import RadioError

_USB = re.compile(r"usb:[0-9]+\.[0-9]+(\.[0-9]+)?")
_IP = re.compile(
    r"ip:(?:(?P<host>[A-Za-z0-9][A-Za-z0-9._-]*)|\[(?P<ipv6>[0-9A-Fa-f:]+)\])"
    r"(?::(?P<port>[1-9][0-9]{0,4}))?"
)
_IIOD_PORT = 30431


def checked_address(address: str | None) -> str:
    network = _IP.fullmatch(address or "")
    if address and (_USB.fullmatch(address) or (network and int(network["port"] or 0) < 2**16)):
        return address
    raise RadioError(
        f"{address!r} does not name one Pluto." if address else "A Pluto needs an address.",
        "Set radio.address or --address to ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.INTERFACE.",
    )


def resolved_uri(address: str) -> str:
    """Look a host's name up here: libiio answers a failed look-up with a search of the network."""
    network = _IP.fullmatch(address)
    if network is None:
        return address
    name = network["host"] or network["ipv6"]
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise RadioError(
            f"The host of {address} is unknown.", "Give the Pluto's IP address instead."
        ) from None
    family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if family != socket.AF_INET:
        return f"ip:[{place[0]}]:{network['port'] or _IIOD_PORT}"
    return f"ip:{place[0]}:{network['port']}" if network["port"] else f"ip:{place[0]}"


def is_on_this_host(uri: str) -> bool:
    """`uri` comes from `resolved_uri`."""
    network = _IP.fullmatch(uri)
    return bool(network and ipaddress.ip_address(network["host"] or network["ipv6"]).is_loopback)
