"""A node's DEALER socket, which also notices when the server will not shake hands."""

import contextlib

import zmq
from zmq.utils.monitor import recv_monitor_message

from common.errors import PeerError
from common.protocol import messages as m
from common.protocol.sockets import Security, Socket, client_socket, connect, guarded_endpoint
from common.protocol.wire import encode

_DENIED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANDSHAKES = _DENIED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_SUCCEEDED
_HANG_UPS_IN_A_ROW = 10  # one alone may be a server that died in mid-handshake


class ServerConnection:
    def __init__(self, endpoint: str, security: Security, stack: contextlib.ExitStack) -> None:
        """It is open until `stack` closes."""
        endpoint = guarded_endpoint(endpoint, security)
        context: zmq.Context[Socket] = stack.enter_context(zmq.Context())
        socket = stack.enter_context(client_socket(context, zmq.DEALER, endpoint, security))
        # A rebooted server leaves a dead connection behind, which only TCP itself can notice.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_maxrt = 1, 10, 30_000
        monitor = socket.get_monitor_socket(_HANDSHAKES | zmq.EVENT_DISCONNECTED)
        self._socket, self._monitor = socket, stack.enter_context(monitor)
        stack.callback(socket.disable_monitor)
        connect(socket, endpoint)
        self._endpoint, self._has_keys = endpoint, security.keys is not None
        self._hang_ups = 0
        self.connected = self.just_connected = False

    def send(self, message: m.NodeMessage) -> None:
        if self.connected:  # or old heartbeats would queue up for a later server
            with contextlib.suppress(zmq.Again):
                self._socket.send(encode(message), zmq.NOBLOCK)

    def receive(self, timeout_s: float) -> list[bytes]:
        """All that is waiting, oldest first."""
        self.just_connected = False
        if self._monitor in zmq.select([self._socket, self._monitor], [], [], timeout_s)[0]:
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
