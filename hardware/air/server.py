"""Serve the simulated air to other processes."""

import threading

from common.errors import PeerError
from common.protocol.sockets import Security, Socket, key_owner
from common.protocol.wire import encode
from hardware.air.client import (
    MAX_SAMPLES,
    AirReply,
    Play,
    Stop,
    decode_request,
    pack_samples,
    unpack_samples,
)
from hardware.air.port import AirPort


def serve_air(socket: Socket, security: Security, air: AirPort, stop: threading.Event) -> None:
    """Answer requests on a REP socket until `stop` is set."""
    while not stop.is_set():
        if socket.poll(200):
            frame = socket.recv_multipart(copy=False)[0]
            socket.send(encode(answer(air, frame.bytes, key_owner(frame, security))))


def answer(air: AirPort, data: bytes, key_name: str | None) -> AirReply:
    samples = b""
    try:
        request = decode_request(data)
        name = request.name if isinstance(request, Stop) else request.antenna.name
        if key_name not in (None, name):
            raise PeerError(f"the radio {name!r}, whose key is listed as {key_name!r}")
        if isinstance(request, Stop):
            air.stop(name)
        elif isinstance(request, Play):
            air.play(request.antenna, unpack_samples(request.samples))
        elif request.count * request.antenna.antennas > MAX_SAMPLES:
            raise PeerError(f"a capture of more than {MAX_SAMPLES} samples over all antennas")
        else:
            samples = pack_samples(air.listen(request.antenna, request.count))
    except PeerError as error:
        return AirReply(error=str(error))
    return AirReply(samples, converter_bits=air.converter_bits())
