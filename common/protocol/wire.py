"""Bytes on a socket: a header with the protocol's version, then one typed MessagePack value."""

import struct
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from common.arrays import Floats
from common.errors import PeerError

PROTOCOL_VERSION = 1
_MAGIC = b"AIRM"
_HEADER = struct.Struct("<4sH")
_ENCODER = msgspec.msgpack.Encoder(enc_hook=lambda numpy_scalar: numpy_scalar.item())

MessageT = TypeVar("MessageT")


class VersionError(PeerError):
    """The peer speaks another version of the protocol."""


def encode(message: msgspec.Struct) -> bytes:
    return _HEADER.pack(_MAGIC, PROTOCOL_VERSION) + _ENCODER.encode(message)


class Decoder(Generic[MessageT]):
    """Turns any bytes into a well-typed message, or into a `PeerError`."""

    def __init__(self, kinds: Any, max_bytes: int) -> None:
        self._decoder = msgspec.msgpack.Decoder(kinds)
        self._max_bytes = max_bytes

    def __call__(self, data: bytes) -> MessageT:
        if len(data) > self._max_bytes:
            raise PeerError(f"a message of {len(data)} bytes; the limit is {self._max_bytes}")
        if len(data) < _HEADER.size or not data.startswith(_MAGIC):
            raise PeerError("a malformed message: it is not from airmeans")
        _, version = _HEADER.unpack_from(data)
        if version != PROTOCOL_VERSION:
            raise VersionError(
                f"protocol version {version} against {PROTOCOL_VERSION} at the other end; "
                "install the same release of airmeans on both"
            )
        try:
            message: MessageT = self._decoder.decode(data[_HEADER.size :])
        except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as error:
            raise PeerError(f"a malformed message: {str(error)[:200]}") from None
        return message


def pack_floats(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def unpack_floats(data: bytes, shape: tuple[int, ...], what: str, *, signed: bool = True) -> Floats:
    expected = int(np.prod(shape))
    if len(data) != 8 * expected:
        raise PeerError(f"{what} of the wrong shape: {len(data) / 8:g} numbers, not {expected}")
    values = np.frombuffer(data, "<f8").reshape(shape).copy()
    if not (np.abs(values) < 1e290).all():
        raise PeerError(f"{what} with a NaN or an infinity")
    if not signed and (values < 0).any():
        raise PeerError(f"{what} with a negative figure")
    return values
