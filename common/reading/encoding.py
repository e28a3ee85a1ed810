"""Which encoding a text file is in."""

import codecs
import logging
from collections.abc import Iterable
from itertools import chain

from common.errors import InputError

log = logging.getLogger("airmeans")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(blocks: Iterable[bytes], label: str, cure: str) -> str:
    """The encoding that the file marks; else UTF-8 if all of it is; else Windows-1252."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 8 + 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if even_zeros or odd_zeros:
        raise InputError(f"{label} is not a text file.", cure)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in chain([head], blocks):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8, and is read as Windows-1252. %s", label, cure)
        return "cp1252"
    return "utf-8"
