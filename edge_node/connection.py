"""A node's DEALER socket, which also notices when the server will not shake hands."""

import contextlib
from collections.abc import Iterator

import zmq
from zmq.utils.monitor import recv_monitor_message

from common.errors import PeerError
from common.protocol import messages as m
from common.protocol.sockets import Security, Socket, client_socket, connect, guarded_endpoint
from common.protocol.wire import encode

_DENIED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANG_UPS_IN_A_ROW = 10  # one alone may be a server that died in mid-handshake


class ServerConnection:
    def __init__(self, socket: Socket, monitor: Socket, endpoint: str, security: Security) -> None:
        self._socket, self._monitor = socket, monitor
        self._endpoint, self._has_keys = endpoint, security.keys is not None
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(monitor, zmq.POLLIN)
        self._hang_ups = 0
        self.connected = self.just_connected = False

    def send(self, message: m.NodeMessage) -> None:
        if self.connected:  # or old heartbeats would queue up for a later server
            with contextlib.suppress(zmq.Again):
                self._socket.send(encode(message), zmq.NOBLOCK)

    def receive(self, timeout_s: float) -> list[bytes]:
        """All that is waiting, oldest first."""
        self.just_connected = False
        if self._monitor in dict(self._poller.poll(round(1000 * timeout_s))):
            self._note(recv_monitor_message(self._monitor)["event"])
        waiting: list[bytes] = []
        with contextlib.suppress(zmq.Again):
            while len(waiting) < 16:
                waiting.append(self._socket.recv(zmq.NOBLOCK))
        return waiting

    def _note(self, event: int) -> None:
        self.connected = self.just_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if event == zmq.EVENT_DISCONNECTED:
            return
        self._hang_ups = 0 if self.just_connected else self._hang_ups + 1
        if event & _DENIED or self._hang_ups >= _HANG_UPS_IN_A_ROW:
            cause = (
                "a wrong key: this node's is not on the server's list, or is another lab's"
                if self._has_keys
                else "a missing key: the server wants one, and this node has none"
            )
            raise PeerError(
                f"The server at {self._endpoint} refuses the handshake. "
                f"The likely cause is {cause}.",
                "Pass --keys with the folder that `airmeans init` wrote for this node.",
            )


@contextlib.contextmanager
def connect_to_server(endpoint: str, security: Security) -> Iterator[ServerConnection]:
    endpoint = guarded_endpoint(endpoint, security)
    context: zmq.Context[Socket]
    with zmq.Context() as context, client_socket(context, zmq.DEALER, endpoint, security) as socket:
        # A rebooted server leaves a dead connection behind, which only TCP itself can notice.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_maxrt = 1, 10, 30_000
        events = _DENIED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_SUCCEEDED
        with socket.get_monitor_socket(events | zmq.EVENT_DISCONNECTED) as monitor:
            try:
                connect(socket, endpoint)
                yield ServerConnection(socket, monitor, endpoint, security)
            finally:
                socket.disable_monitor()
