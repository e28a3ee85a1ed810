"""The simulated air over ZMQ: its messages, the client that radios use, and the server."""

import threading
from typing import Annotated

import numpy as np
import zmq
from msgspec import Meta
from msgspec.structs import replace

from common.arrays import Samples
from common.errors import PeerError, RadioError
from common.limits import MAX_MESSAGE_BYTES
from common.protocol import sockets
from common.protocol.messages import Message, Text
from common.protocol.sockets import Security, Socket
from common.protocol.wire import MessageDecoder, encode
from common.settings.experiment import Name
from hardware.air.port import AirPort, Antenna

DEFAULT_AIR = "tcp://127.0.0.1:5571"
MAX_SAMPLES = 2**21
_TIMEOUT_S = 9  # under the guard's deadline, whose words would say less


class Clock(Message, frozen=True, kw_only=True):
    """Every request is one too: it brings what its radio has been charged since the last."""

    charged_s: Annotated[float, Meta(ge=0, le=1e3)] = 0.0


class Play(Clock, frozen=True):
    antenna: Antenna
    samples: bytes


class Stop(Clock, frozen=True):
    name: Name


class Listen(Clock, frozen=True):
    antenna: Antenna
    count: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]


class AirReply(Message, frozen=True):
    samples: bytes = b""
    error: Text = ""
    converter_bits: Annotated[int, Meta(ge=0, le=24)] = 0
    clock_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.0


AirRequest = Clock | Play | Stop | Listen
decode_request: MessageDecoder[AirRequest] = MessageDecoder(AirRequest, MAX_MESSAGE_BYTES)
decode_reply: MessageDecoder[AirReply] = MessageDecoder(AirReply, MAX_MESSAGE_BYTES)


def pack_samples(samples: Samples) -> bytes:
    return samples.astype("<c8", copy=False).tobytes()


def unpack_samples(data: bytes) -> Samples:
    if not 0 < len(data) <= 8 * MAX_SAMPLES or len(data) % 8:
        raise PeerError(f"{len(data)} bytes, which are not 1 to {MAX_SAMPLES} samples")
    if not (np.abs(np.frombuffer(data, "<f4")) < 1e15).all():
        raise PeerError("samples that are not finite")
    return np.frombuffer(data, "<c8").copy()


class AirClient:
    def __init__(self, endpoint: str, security: Security) -> None:
        self._endpoint, self._security = sockets.guarded_endpoint(endpoint, security), security
        self._socket: Socket | None = None
        self._lock = threading.Lock()
        self._lost, self._charged_s = False, 0.0
        self.converter_bits = 0  # as the air's latest answer gave them

    def charge(self, seconds: float) -> None:
        with self._lock:
            self._charged_s += seconds

    def clock_s(self) -> float:
        return self._ask(Clock()).clock_s

    def play(self, antenna: Antenna, samples: Samples) -> None:
        self._ask(Play(antenna, pack_samples(samples)))

    def stop(self, name: str) -> None:
        self._ask(Stop(name))

    def listen(self, antenna: Antenna, count: int) -> Samples:
        try:
            samples = unpack_samples(self._ask(Listen(antenna, count)).samples)
            if len(samples) != antenna.antennas * count:
                raise PeerError(f"{len(samples)} samples, where {count} were asked for")
            return samples.reshape(-1, count) if antenna.antennas > 1 else samples
        except PeerError as error:
            raise RadioError(f"The simulated air sent {error}.") from None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close(linger=0)
            self._socket = None

    def _connected(self) -> Socket:
        context: zmq.Context[Socket] = zmq.Context.instance()
        socket = sockets.client_socket(context, zmq.REQ, self._endpoint, self._security)
        socket.rcvtimeo = socket.sndtimeo = 1000 * (1 if self._lost else _TIMEOUT_S)
        sockets.connect(socket, self._endpoint)
        return socket

    def _ask(self, request: AirRequest) -> AirReply:
        with self._lock:
            request, self._charged_s = replace(request, charged_s=self._charged_s), 0.0
            # Cut off in mid-request, a socket could send no other. So only a sound one is put back.
            socket, self._socket = self._socket, None
            try:
                socket = socket or self._connected()
                socket.send(encode(request))
                reply = decode_reply(socket.recv())
                if not self._lost:
                    socket, self._socket = None, socket
                self._lost = False
            except (zmq.ZMQError, PeerError):
                self._lost = True  # so that muting on the way out does not wait as long again
                raise RadioError(
                    f"No simulated air answers at {self._endpoint}.",
                    "Start it with `airmeans air`; check the radio's address, and the keys if any.",
                ) from None
            finally:
                if socket:
                    socket.close(linger=0)
        if reply.error:
            raise RadioError(f"The simulated air refused {reply.error}.")
        self.converter_bits = reply.converter_bits
        return reply


def serve_air(socket: Socket, security: Security, air: AirPort, stop: threading.Event) -> None:
    """Answer requests on a REP socket until `stop` is set."""
    while not stop.is_set():
        if socket.poll(200):
            frame = socket.recv_multipart(copy=False)[0]
            socket.send(encode(answer(air, frame.bytes, sockets.key_owner(frame, security))))


def answer(air: AirPort, data: bytes, key_name: str | None) -> AirReply:
    samples = b""
    try:
        request = decode_request(data)
        name = key_name
        if isinstance(request, Play | Stop | Listen):
            name = request.name if isinstance(request, Stop) else request.antenna.name
        if key_name == "" or key_name not in (None, name):
            raise PeerError(f"the radio {name!r}, whose key is listed as {key_name!r}")
        air.charge(request.charged_s)
        if isinstance(request, Stop):
            air.stop(request.name)
        elif isinstance(request, Play):
            air.play(request.antenna, unpack_samples(request.samples))
        elif isinstance(request, Listen):
            if request.count * request.antenna.antennas > MAX_SAMPLES:
                raise PeerError(f"a capture of more than {MAX_SAMPLES} samples over all antennas")
            samples = pack_samples(air.listen(request.antenna, request.count))
    except PeerError as error:
        return AirReply(error=str(error))
    return AirReply(samples, converter_bits=air.converter_bits, clock_s=air.clock_s())
