"""Bytes on a socket: a header with the protocol's version, then one typed MessagePack value."""

import struct
from collections.abc import Mapping
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike, NDArray

from common.arrays import Floats
from common.errors import InputError, PeerError
from common.limits import MAX_MESSAGE_BYTES

PROTOCOL_VERSION = 3
MAX_BROADCAST_BYTES = MAX_MESSAGE_BYTES - 2 * 2**20
_MAGIC = b"AIRM"
_HEADER = struct.Struct("<4sH")
_ENCODER = msgspec.msgpack.Encoder(enc_hook=lambda numpy_scalar: numpy_scalar.item())

MessageT = TypeVar("MessageT")


class VersionError(PeerError):
    """The peer speaks another version of the protocol."""


def encode(message: msgspec.Struct) -> bytes:
    return _HEADER.pack(_MAGIC, PROTOCOL_VERSION) + _ENCODER.encode(message)


class MessageDecoder(Generic[MessageT]):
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


class Array(msgspec.Struct, frozen=True, array_like=True):
    dtype: Literal["<f8", "<i8", "<c16", "|b1"]
    shape: Annotated[tuple[Annotated[int, Meta(ge=0, le=2**28)], ...], Meta(max_length=8)]
    data: bytes


Arrays = Annotated[dict[Annotated[str, Meta(max_length=200)], Array], Meta(max_length=256)]
_DTYPES: dict[str, Any] = {"f": "<f8", "i": "<i8", "u": "<i8", "c": "<c16", "b": "|b1"}


def pack_arrays(arrays: Mapping[str, ArrayLike]) -> Arrays:
    def pack(array: NDArray[Any]) -> Array:
        dtype = _DTYPES[array.dtype.kind]
        return Array(dtype, array.shape, array.astype(dtype, copy=False).tobytes())

    return {name: pack(np.asarray(values)) for name, values in arrays.items()}


def checked_arrays(arrays: object, what: str) -> dict[str, Any]:
    """A user's arrays, as they will arrive; or why they cannot be sent."""
    cure = "Give finite numbers or arrays of them, under names: {'w': w}."
    if not isinstance(arrays, Mapping) or not all(isinstance(name, str) for name in arrays):
        raise InputError(f"{what} that is not a mapping of names.", cure)
    try:
        packed = msgspec.convert(
            msgspec.to_builtins(pack_arrays(arrays), builtin_types=[bytes]), Arrays
        )
        if sum(len(array.data) for array in packed.values()) <= MAX_BROADCAST_BYTES:
            return unpack_arrays(packed)
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{what} that is not up to 255 arrays of numbers.", cure) from None
    except PeerError as error:
        raise InputError(f"{what} that holds {error}.", cure) from None
    raise InputError(f"{what} of over {MAX_BROADCAST_BYTES // 2**20} MiB.", "Send less.")


def unpack_arrays(packed: Arrays) -> dict[str, Any]:
    arrays = {}
    for name, array in packed.items():
        try:
            arrays[name] = np.frombuffer(array.data, array.dtype).reshape(array.shape).copy()
        except ValueError:
            raise PeerError(f"the array {name!r} in the wrong shape") from None
        if not (np.abs(arrays[name]) < 1e290).all():
            raise PeerError(f"the array {name!r} with a NaN or an infinity")
    return arrays


def floats_in(
    arrays: Mapping[str, Any], name: str, shape: tuple[int, ...], *, signed: bool = True
) -> Floats:
    """One of a peer's arrays, if it is as it should be."""
    if name not in arrays:
        raise PeerError(f"a message without its {name}")
    values: Floats = arrays[name]
    if values.shape != shape or values.dtype != np.float64:
        raise PeerError(f"{name} of the wrong shape or type: {values.shape}, not {shape} floats")
    if not signed and (values < 0).any():
        raise PeerError(f"{name} with a negative figure")
    return values
