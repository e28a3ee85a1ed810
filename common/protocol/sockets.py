"""ZMQ sockets that are on loopback, or under CURVE, or insecure because the user said so."""

import contextlib
import ipaddress
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from common.errors import InputError, events, log
from common.limits import MAX_MESSAGE_BYTES
from common.protocol.keys import Keys
from common.protocol.messages import SERVER_RADIO

Socket = zmq.Socket[bytes]
_QUEUED_MESSAGES = 32
_QUIET_S, _MOST_WARNINGS = 60.0, 10  # a warning comes once in that time, among at most so many
_HANDSHAKE_FAILURES: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "a node that has no keys. Give it --keys",
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "a node that expects another server's key. "
    "Give it the keys of this lab",
}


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


def _name_of(key: str, keys: Keys) -> str:
    """Empty if it is not listed."""
    if key == keys.public:
        return SERVER_RADIO
    return next((name for name, listed in keys.allowed().items() if listed == key), "")


class _Doorkeeper(threading.Thread):
    """Lets listed keys in (ZeroMQ's RFC 27), and logs the handshakes that fail."""

    def __init__(self, keys: Keys, requests: Socket, failures: Socket) -> None:
        super().__init__(name="doorkeeper", daemon=True)
        self._keys, self._requests, self._failures = keys, requests, failures
        self._said_s: dict[str, float] = {}
        self.stopping = threading.Event()

    def run(self) -> None:
        while not self.stopping.is_set():
            ready, _, _ = zmq.select([self._requests, self._failures], [], [], 0.1)
            if self._requests in ready:
                self._answer(self._requests.recv_multipart())
            if self._failures in ready:
                cause = _HANDSHAKE_FAILURES.get(recv_monitor_message(self._failures)["value"])
                self._warn(cause or "a peer that broke off the handshake. It may have no keys")

    def _answer(self, request: list[bytes]) -> None:
        version, number, _, address, _, _, *credentials = request
        key = z85.encode(b"".join(credentials))
        if not (name := _name_of(key.decode(), self._keys)):
            self._warn(f"a node at {address.decode()} whose key is not listed: {key.decode()}")
        # Each message will carry the key as its User-Id, so a revocation reaches open connections.
        self._requests.send_multipart([version, number, b"200" if name else b"400", b"", key, b""])

    def _warn(self, whom: str) -> None:
        """Nodes try again at once, and strangers must not be able to fill the log."""
        now_s = time.monotonic()
        self._said_s = {text: s for text, s in self._said_s.items() if now_s - s < _QUIET_S}
        if whom not in self._said_s and len(self._said_s) < _MOST_WARNINGS:
            self._said_s[whom] = now_s
            events.warning("Turned away %s", whom)


@contextlib.contextmanager
def _guarded_by(keys: Keys, socket: Socket) -> Iterator[None]:
    if keys.public != keys.server:
        raise InputError("These are a node's keys.", "Name the server's keys folder.")
    socket.curve_secretkey, socket.curve_server = keys.secret.encode(), True
    events = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    with socket.context.socket(zmq.REP) as requests, socket.get_monitor_socket(events) as failures:
        requests.linger = 0
        requests.bind("inproc://zeromq.zap.01")
        doorkeeper = _Doorkeeper(keys, requests, failures)
        doorkeeper.start()
        try:
            yield
        finally:
            if not socket.closed:
                socket.disable_monitor()
                socket.close()  # first: with nobody to ask, ZeroMQ would let any key in
            doorkeeper.stopping.set()
            doorkeeper.join()


@contextlib.contextmanager
def listening(kind: int, endpoint: str, security: Security) -> Iterator[Socket]:
    endpoint = guarded_endpoint(endpoint, security)
    with contextlib.ExitStack() as stack:
        context: zmq.Context[Socket] = stack.enter_context(zmq.Context())
        socket = stack.enter_context(_new_socket(context, kind, endpoint))
        if security.keys:
            stack.enter_context(_guarded_by(security.keys, socket))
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
    """The name that the sender's key is listed under now: empty if none, None without keys."""
    if security.keys is None:
        return None
    try:
        return _name_of(str(frame.get("User-Id")), security.keys)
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
