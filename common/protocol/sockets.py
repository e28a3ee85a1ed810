"""ZMQ sockets that are on loopback, or under CURVE, or insecure because the user said so."""

import contextlib
import ipaddress
import logging
from collections.abc import Iterator
from dataclasses import dataclass

import zmq

from common.errors import InputError
from common.limits import MAX_MESSAGE_BYTES
from common.protocol.keys import Keys
from common.protocol.messages import SERVER_RADIO

log = logging.getLogger("airmeans")

Socket = zmq.Socket[bytes]
_QUEUED_MESSAGES = 32


@dataclass(frozen=True)
class Security:
    keys: Keys | None = None
    insecure: bool = False


def split_endpoint(endpoint: str) -> tuple[str, str]:
    """The host and port of `tcp://host:port` or `host:port`. Port `*` or 0 asks for a free one."""
    scheme, _, rest = endpoint.rpartition("://")
    host, _, port = rest.rpartition(":")
    valid_port = port == "*" or (port.isdecimal() and int(port) < 2**16)
    if scheme not in ("", "tcp") or not host or not valid_port:
        raise InputError(f"{endpoint!r} is not an address.", "Write it as tcp://127.0.0.1:5570.")
    return "127.0.0.1" if host == "localhost" else host, port


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def guarded_endpoint(endpoint: str, security: Security) -> str:
    host, port = split_endpoint(endpoint)
    if security.keys is None and not is_loopback(host):
        if not security.insecure:
            raise InputError(
                f"{endpoint} reaches beyond this machine, and there are no keys.",
                "Pass --keys from `airmeans init`, or accept the risk with --insecure.",
            )
        log.warning(
            "%s is insecure: anyone on the network can listen in or pose as a peer.", endpoint
        )
    return f"tcp://{host}:{port}"


def _new_socket(context: zmq.Context[Socket], kind: int, endpoint: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 500  # long enough for last words
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.rcvhwm = socket.sndhwm = _QUEUED_MESSAGES
    socket.ipv6 = "[" in endpoint
    return socket


class _AllowedKeys:
    def __init__(self, keys: Keys) -> None:
        self.names = {key.encode(): name for name, key in keys.nodes.items()}
        self.names[keys.public.encode()] = SERVER_RADIO
        self._reported: set[bytes] = set()

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self.names and key not in self._reported and len(self._reported) < 100:
            self._reported.add(key)
            log.warning("Turned away a node whose key is not listed: %s", key.decode())
        return key in self.names


@contextlib.contextmanager
def listening(kind: int, endpoint: str, security: Security) -> Iterator[Socket]:
    endpoint = guarded_endpoint(endpoint, security)
    with contextlib.ExitStack() as stack:
        context: zmq.Context[Socket] = stack.enter_context(zmq.Context())
        if keys := security.keys:
            from zmq.auth.thread import ThreadAuthenticator
            from zmq.utils import z85

            if keys.public != keys.server:
                raise InputError("These are a node's keys.", "Name the server's keys folder.")
            allowed, guard = _AllowedKeys(keys), ThreadAuthenticator(context)
            guard.curve_user_id = lambda client_public_key: allowed.names[  # type: ignore[method-assign]
                z85.encode(client_public_key)
            ]
            guard.start()
            stack.callback(guard.stop)
            guard.configure_curve_callback("*", allowed)
        socket = stack.enter_context(_new_socket(context, kind, endpoint))
        if keys:
            socket.curve_secretkey, socket.curve_server = keys.secret.encode(), True
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"Cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}.",
                "Stop the program that uses the port, or choose another address with --bind.",
            ) from None
        yield socket


def bound_endpoint(socket: Socket) -> str:
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def key_owner(frame: zmq.Frame, security: Security) -> str | None:
    """The name that the sender's key is listed under; None without keys."""
    if security.keys is None:
        return None
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""


def client_socket(
    context: zmq.Context[Socket], kind: int, endpoint: str, security: Security
) -> Socket:
    """Not yet connected, so that the caller can attach a monitor first."""
    socket = _new_socket(context, kind, endpoint)
    if keys := security.keys:
        socket.curve_secretkey, socket.curve_publickey = keys.secret.encode(), keys.public.encode()
        socket.curve_serverkey = keys.server.encode()
    return socket


def connect(socket: Socket, endpoint: str) -> None:
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(
            f"Cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}.",
            "Write the address as tcp://127.0.0.1:5570.",
        ) from None
