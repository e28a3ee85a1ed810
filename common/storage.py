"""Write files so that a kill, a power cut or a full disk leaves the old version whole."""

import contextlib
import csv
import io
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TypeVar

import msgspec

from common.errors import InputError

StoredT = TypeVar("StoredT")


class _Versioned(msgspec.Struct):
    format_version: int


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    rows = iter(rows)
    with replacing(path) as file:
        while text := csv_text(itertools.islice(rows, 10_000)):
            file.write(text.encode())


def write_json(path: Path, value: object) -> None:
    write_text(path, msgspec.json.format(encode_json(value)).decode() + "\n")


def encode_json(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=lambda numpy_scalar: numpy_scalar.item())


def read_json(path: Path, kind: type[StoredT], supported: int) -> StoredT:
    """In whichever Unicode encoding an editor has saved it. Raises `msgspec.DecodeError`."""
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), "replace")
    check_version(msgspec.json.decode(text, type=_Versioned).format_version, supported, path)
    return msgspec.json.decode(text, type=kind)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Floats keep their full precision, and `None` is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def check_version(found: object, supported: int, path: Path) -> None:
    if not isinstance(found, int) or not 1 <= found <= supported:
        raise InputError(
            f"{path} has format version {found!r}; this release reads up to {supported}.",
            "Upgrade airmeans to open it.",
        )


def under(prefix: str, table: dict[str, StoredT]) -> dict[str, StoredT]:
    """The entries whose keys start with `prefix`, by the rest of their keys."""
    return {k.removeprefix(prefix): value for k, value in table.items() if k.startswith(prefix)}
