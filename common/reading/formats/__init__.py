"""Which reader a file needs. Its content decides, since names are often wrong."""

import re
import warnings
import zlib
from gzip import BadGzipFile
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from common.errors import InputError, missing_package, plain
from common.reading.formats.array_files import read_idx, read_npy, read_npz, read_parquet
from common.reading.formats.matlab import read_matlab
from common.reading.formats.workbook import read_workbook
from common.reading.table import ReadRequest, Table, check_limits
from common.reading.text.delimited import DelimitedText
from common.reading.text.text_file import open_bytes, open_text
from common.wording import explaining_os_errors, label_of

_CURE = "Save the table as CSV, .xlsx, Parquet, .npy, .npz or .mat."
_UNPACK = "Unpack it first."
_TO_CSV = "Convert it: pandas.read_json(FILE, lines=True).to_csv(NEW), without lines for one array."
_TO_NPY = "Convert it: numpy.save(NEW, sklearn.datasets.load_svmlight_file(FILE)[0].toarray())."
_NOTES = r"(?:\s|[#%].*\n)*+"
_ARFF = _NOTES + r"@(?:relation|attribute)\s"
_OCTAVE = r"(?:\s|[#%].*\n)*?[#%] name: .*\n[#%] type: .*(matrix|scalar|str[iu]|cell|range|bool)"
# A few objects above other text are a table's preamble.
_JSON = r'(?!({.*}\n){1,4}\s*[^\s{])[\[\s]*{\s*".*"\s*:|\[\s*\[|\[\s*-?\d[-\d.e,\s]*],?\s*(\[|$)'
# A label, then index:value pairs that are no times of day.
_LIBSVM = (
    r"(?:[-+\d.]+ *\n)*+[-+\d.e,]*+(?!(?:(?:[ \t]+\d\d:[0-5]\d)+|[ \t]+\d:[0-5]\d)\s*\n)"
    r"(?:[ \t]+(?:\d+|qid):[-+\d.enaif]++)++[ \t]*(?:#.*)?\n"
)
# What a file begins with, what it is then, and the cure.
_FOREIGN_BYTES = (
    (r"\xd0\xcf\x11\xe0", "an old or password-protected Excel file", _CURE),
    (r"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]", "an archive", _UNPACK),
    (r"\x89HDF|CDF[\1\2\5]\0", "an HDF5 or NetCDF file", _CURE),
    (r"ARROW1\0|SQLite format 3\0|RD[AX]\d\n|X\n\0\0", "an Arrow, SQLite or R file", _CURE),
    (r"Octave-1-[LB]", "in Octave's binary format", "In Octave, save it with save -v7."),
    (r"\x80[\x02-\x05][\x95c\]}(]", "a pickle, and loading one could run code", _CURE),
    (r"\s*(%PDF-|\{\\rtf)", "a PDF or rich text document", _CURE),
)
_FOREIGN_TEXT = (
    (r"version https://git-lfs", "a Git LFS pointer, not the data", "Run git lfs pull."),
    (r"<!doctype html|<html", "a web page", "Download the raw file."),
    (r"<\?xml|%%MatrixMarket", "an XML or Matrix Market file", _CURE),
    (_OCTAVE, "in Octave's text format", "In Octave, save it with save -v7."),
    (_NOTES + f"(?:{_JSON})", "JSON", _TO_CSV),
    (_NOTES + _LIBSVM, "in the LIBSVM format", _TO_NPY),
    (_ARFF + r"(?s:.*)\n\s*@data\s(?s:.*)\{\d.*\}\s*\n", "sparse or weighted ARFF", _CURE),
)


def read_table(path: Path, request: ReadRequest) -> Table:
    label = label_of(path)
    with explaining_os_errors(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # libraries' remarks on styles and other parts not read
        check_limits(label, file_bytes=path.stat().st_size)
        if not path.is_file():
            raise InputError(f"{label} is not a regular file.", "Name a file on disk.")
        try:
            return _read_binary(path, label, request) or _read_text(path, label, request)
        except ModuleNotFoundError as error:
            raise missing_package(error, f"Reading {label}") from None
        except (InputError, ImportError):
            raise
        except MemoryError:
            raise InputError(f"{label} does not fit in memory.", "Use fewer rows.") from None
        except Exception as error:  # libraries raise errors of every type, also on sound files
            detail = plain(str(error))[:200] or type(error).__name__
            if isinstance(error, BadZipFile | BadGzipFile | EOFError | zlib.error):
                cause = f"{label} is damaged or cut short ({detail})."
                raise InputError(cause, "Copy or save the file again.") from error
            cure = f"Check that the copy is whole. {_CURE}"
            raise InputError(f"{label} cannot be read ({detail}).", cure) from error


def _read_binary(path: Path, label: str, request: ReadRequest) -> Table | None:
    with path.open("rb") as file, open_bytes(path) as unpacked:
        head, inner = file.read(512), unpacked.read(512)
    for start, what, cure in _FOREIGN_BYTES:
        if re.match(start, inner.decode("latin-1")):
            raise InputError(f"{label} is {what}.", cure)
    if re.match(rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x04]", inner):  # these often come compressed
        return read_idx(path, label, request)
    readers = {rb"\x93NUMPY": read_npy, rb"PK(\x03\x04|\x05\x06)": _read_archive}
    readers |= {rb"PAR1[\x00-\x1f]": read_parquet, rb"MATLAB .*MAT-file": read_matlab}
    if path.suffix.lower() == ".mat":  # version 4 has no signature
        readers[rb"(?s)(?!\xff\xfe).{0,3}\0"] = read_matlab
    reader = next((one for start, one in readers.items() if re.match(start, inner)), None)
    if reader and inner != head:
        raise InputError(f"{label} is a compressed file that holds no text.", _UNPACK)
    return reader(path, label, request) if reader else None


def _read_text(path: Path, label: str, request: ReadRequest) -> Table:
    with open_text(path, label, request) as (file, line_count):
        head = file.read(2**18).strip() + "\n"
        file.seek(0)
        is_arff = bool(re.match(_ARFF, head, re.IGNORECASE))
        if request.by_line:
            return request.by_line(Table(label, line_word="line"), request, file, is_arff)
        for start, what, cure in _FOREIGN_TEXT:
            if re.match(start, head, re.IGNORECASE):
                raise InputError(f"{label} is {what}.", cure)
        return DelimitedText(file, label, request).read(line_count, is_arff)


def _read_archive(path: Path, label: str, request: ReadRequest) -> Table:
    with ZipFile(path) as archive:
        names = archive.namelist()
        # zipfile never gives more than a member's stated size, so this sum is a true bound.
        unpacked = sum(member.file_size for member in archive.infolist())
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise InputError(f"{label} is an OpenDocument or binary Excel file.", _CURE)
        if any(name.startswith("xl/") and name.endswith(".xml") for name in names):
            check_limits(label, workbook_bytes=unpacked)
            return read_workbook(path, label, request)
        check_limits(label, file_bytes=unpacked)
        if any(name.endswith(".npy") for name in names):
            return read_npz(archive, label, request)
    raise InputError(f"{label} is a zip archive with no workbook or array in it.", _UNPACK)
