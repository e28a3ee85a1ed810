"""Opening a text file, compressed or not, once it is known to be within the limits."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, cast

import numpy as np

from common.errors import InputError
from common.reading.table import ReadRequest, check_limits
from common.reading.text.rows import SAMPLE_ROWS
from common.text_encoding import STRAY_BYTES, detect_encoding, marked_encoding
from common.wording import quoted

_PACKINGS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\0": "lzma"}
_ENCODING_CURE = "If that is wrong, name the encoding, as in --set data.encoding=cp1250."
_CACHED_BYTES = 2**18


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        head = file.read(10)
    module = next((name for start, name in _PACKINGS.items() if re.match(start, head)), "io")
    return cast(IO[bytes], import_module(module).open(path, "rb"))


def count_of(character: str, data: bytes) -> int:
    """Several times faster than bytes.count."""
    codes, code = np.frombuffer(data, np.uint8), ord(character)
    starts = range(0, len(data) if code in data else 0, _CACHED_BYTES)
    return sum(int(np.count_nonzero(codes[at : at + _CACHED_BYTES] == code)) for at in starts)


@contextmanager
def open_text(path: Path, label: str, request: ReadRequest) -> Iterator[tuple[IO[str], int]]:
    """The text and its number of lines. Counting them first spends no memory on a refusal."""
    lines, given, cure = 0, request.options.encoding, request.cure(_ENCODING_CURE)

    def counted_blocks(size: int = 0, unbroken: int = 0) -> Iterator[bytes]:
        nonlocal lines
        while block := file.read(_CACHED_BYTES):
            ends = max(count_of("\n", block), count_of("\r", block))
            lines, size = lines + ends, size + len(block)
            unbroken = 0 if ends else unbroken + len(block) // 4  # bytes to a character
            check_limits(label, rows=lines - SAMPLE_ROWS, file_bytes=size, line_length=unbroken)
            yield block

    with open_bytes(path) as file:
        errors = "replace" if request.by_line else "strict" if given else STRAY_BYTES
        if request.by_line:
            given = given or marked_encoding(file.read(4)) or "utf-8"
        encoding = detect_encoding(counted_blocks(), label, cure) if given is None else given
        all(counted_blocks(file.tell()))  # counts the rest
        file.seek(0)
        try:
            codec = "utf-8-sig" if "é".encode(encoding, "replace") == "é".encode() else encoding
        except (LookupError, ValueError):
            cure = "It must be a text encoding, such as utf-8, utf-16, cp1252 or shift_jis."
            raise InputError(f"data.encoding cannot be {quoted(encoding)}.", cure) from None
        try:
            yield io.TextIOWrapper(file, codec, errors), lines
        except UnicodeError:
            raise InputError(f"{label} is not text in the encoding {encoding}.", cure) from None
