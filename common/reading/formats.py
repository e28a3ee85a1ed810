"""Which reader a file needs. Its content decides, since names are often wrong."""

import stat
from collections.abc import Callable
from pathlib import Path
from zipfile import ZipFile

from common import limits
from common.errors import InputError, plain
from common.reading.delimited import read_delimited
from common.reading.matlab import read_matlab
from common.reading.messages import explaining_os_errors, label_of
from common.reading.numpy_files import read_npy, read_npz
from common.reading.table import Request, Table, check_bytes
from common.reading.workbook import read_workbook

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data", ".xlsx", ".xlsm", ".npy", ".npz", ".mat")
_CURE = "Save the table as CSV, .xlsx, .npy, .npz or .mat."
_UNPACK = "Unpack it first."
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": ("an old or password-protected Excel file", _CURE),
    b"\x1f\x8b": ("compressed with gzip", _UNPACK),
    b"BZh91AY": ("compressed with bzip2", _UNPACK),
    b"\xfd7zXZ": ("compressed with xz", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    b"PAR1\x15": ("a Parquet file", _CURE),
    b"\x89HDF": ("an HDF5 file", _CURE),
    b"\x80\x04\x95": ("a pickle, and loading one could run code", _CURE),
    b"\x80\x05\x95": ("a pickle, and loading one could run code", _CURE),
    b"%PDF-": ("a PDF document", _CURE),
    b"{\\rtf": ("rich text", _CURE),
    b"version https://git-lfs": ("a Git LFS pointer, not the data", "Run git lfs pull."),
    b"<!doctype html": ("a web page", "Download the raw file."),
    b"<html": ("a web page", "Download the raw file."),
    b"<?xml": ("an XML document", _CURE),
}


def read_table(path: Path, request: Request) -> Table:
    label = label_of(path)
    with explaining_os_errors(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{label} is not a regular file.", "Name a file on disk.")
        check_bytes(label, status.st_size, limits.MAX_FILE_BYTES)
        with path.open("rb") as file:
            head = file.read(256)
        is_matlab = head.startswith(b"MATLAB ") and b"MAT-file" in head
        if head.startswith(b"\x93NUMPY"):
            return _read_binary(read_npy, path, label, request)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _read_binary(_read_archive, path, label, request)
        if is_matlab or (path.suffix.lower() == ".mat" and b"\0" in head):
            return _read_binary(read_matlab, path, label, request)
        for start, (what, cure) in _FOREIGN.items():
            if head.lstrip().lower().startswith(start.lower()):
                raise InputError(f"{label} is {what}.", cure)
        if path.suffix.lower() in (".json", ".jsonl") and head.lstrip()[:1] in (b"[", b"{"):
            raise InputError(f"{label} is JSON.", _CURE)
        return read_delimited(path, label, request)


def _read_archive(path: Path, label: str, request: Request) -> Table:
    with ZipFile(path) as archive:
        names = archive.namelist()
        unpacked = sum(member.file_size for member in archive.infolist())
    # zipfile never gives more than a member's stated size, so this sum is a true bound.
    is_workbook = any(name.startswith("xl/") and name.endswith(".xml") for name in names)
    limit = limits.MAX_WORKBOOK_BYTES if is_workbook else limits.MAX_FILE_BYTES
    check_bytes(label, unpacked, limit, " once unpacked")
    if is_workbook:
        return read_workbook(path, label, request)
    if any(name.endswith(".npy") for name in names):
        return read_npz(path, label, request)
    if "content.xml" in names:
        raise InputError(f"{label} is an OpenDocument file.", _CURE)
    raise InputError(f"{label} is a zip archive with no workbook or array in it.", _UNPACK)


def _read_binary(
    reader: Callable[[Path, str, Request], Table], path: Path, label: str, request: Request
) -> Table:
    try:
        return reader(path, label, request)
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(f"{label} does not fit in memory.", "Use a sample of the rows.") from None
    except Exception as error:  # on a damaged file these libraries raise errors of every type
        raise InputError(
            f"{label} is damaged or cut short ({plain(str(error))[:200] or type(error).__name__}).",
            "Copy or save the file again.",
        ) from error
