"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Iterable
from itertools import chain

from common.errors import InputError, log

# UTF-32's mark can begin like UTF-16's, so it comes first.
_MARKS = {rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32", rb"\xff\xfe|\xfe\xff": "utf-16"}
_MARKS[codecs.BOM_UTF8] = "utf-8-sig"
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")
STRAY_BYTES = "airmeans.stray_bytes"  # the `errors` that reads them as Windows-1252


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(STRAY_BYTES, _as_windows_1252)


def marked_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if re.match(mark, head)), None)


def detect_encoding(blocks: Iterable[bytes], label: str, cure: str) -> str:
    """The encoding that the file marks; else UTF-8 if most accents fit it; else Windows-1252."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    if encoding := marked_encoding(head):
        return encoding
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 8 + 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if (even_zeros or odd_zeros) and _BINARY.search(head):
        raise InputError(f"{label} is not a text file.", "Check that it is the right file.")
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    fitting = stray = 0
    for block in chain([head], blocks, [b""]):
        if not block or not block.isascii():
            text = decoder.decode(block, final=not block)
            unfit = max(0, text.count("\ufffd") - block.count("\ufffd".encode()))
            stray += unfit
            fitting += len(text) - len(text.encode("ascii", "ignore")) - unfit
    if stray > fitting:
        log.warning("%s is not UTF-8, and is read as Windows-1252. %s", label, cure)
        return "cp1252"
    if stray:
        log.warning("%s is UTF-8 but for %d bytes, read as Windows-1252. %s", label, stray, cure)
    return "utf-8"
