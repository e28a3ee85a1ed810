"""The server's ROUTER socket, behind the little that the dispatcher needs of it."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import zmq

from common.protocol import messages as m
from common.protocol.sockets import Security, Socket, bound_endpoint, key_owner, listening
from common.protocol.wire import encode

_REVOKED = "its key was revoked"


@dataclass(frozen=True)
class Incoming:
    peer: bytes  # names the connection
    key_name: str | None  # whose key the peer holds; None without keys
    data: bytes


class Transport(Protocol):
    def send(self, peer: bytes, data: bytes) -> bool:
        """Never blocks. False if the connection is gone."""

    def receive(self, timeout_s: float) -> Incoming | None: ...

    def now_s(self) -> float: ...


class Router:
    def __init__(self, socket: Socket, security: Security) -> None:
        self._socket, self.security = socket, security
        socket.router_mandatory = True
        self.endpoint = bound_endpoint(socket)

    def send(self, peer: bytes, data: bytes) -> bool:
        try:
            self._socket.send(peer, zmq.NOBLOCK | zmq.SNDMORE)
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN  # a frozen peer's queue is full
        return True

    def receive(self, timeout_s: float) -> Incoming | None:
        if not self._socket.poll(max(round(1000 * timeout_s), 0)):
            return None
        peer, *frames = self._socket.recv_multipart(copy=False)
        data = frames[0].bytes if len(frames) == 1 else b""
        if (key_name := key_owner(frames[0], self.security)) == "":
            self.send(peer.bytes, encode(m.Refusal(_REVOKED)))
            data = encode(m.Leaving(_REVOKED))  # whatever it said, it is out
        return Incoming(peer.bytes, key_name, data)

    def now_s(self) -> float:
        return time.monotonic()


@contextlib.contextmanager
def open_router(endpoint: str, security: Security) -> Iterator[Router]:
    with listening(zmq.ROUTER, endpoint, security) as socket:
        yield Router(socket, security)
