"""Which device holds each row."""

import re
from pathlib import Path
from typing import Any, cast

import numpy as np

from common import limits
from common.arrays import Ints
from common.errors import InputError
from common.reading.names import trimmed
from common.reading.table import Column, ReadRequest, Table, check_limits
from common.wording import explaining_os_errors, label_of, listed, quoted

_SUFFIXES = "csv|tsv|txt|dat|data|xlsx|xlsm|npy|npz|mat"
_COPIES = "arff|parquet"  # like compressed files, these often lie beside their source
_DATA_FILE = re.compile(rf"(?is)(.+)\.(?:({_SUFFIXES})|{_COPIES})(\.gz|\.bz2|\.xz)?")


def device_files(folder: Path, request: ReadRequest) -> dict[str, Path]:
    """A folder's data files, under the names of their devices."""
    label, files = label_of(folder), dict[str, Path]()
    with explaining_os_errors(folder):
        found = [(path, _DATA_FILE.fullmatch(path.name)) for path in sorted(folder.iterdir())]
        sources = {match[1] for _, match in found if match and match[2] and not match[3]}
        for path, match in found:
            is_hidden = path.name.startswith((".", "~$"))  # or one of Excel's locks
            is_copy = match and (match[3] or not match[2]) and match[1] in sources
            is_note = path.stem.lower() in ("readme", "license", "licence")
            if not match or is_hidden or is_copy or is_note or path.is_dir():
                why = "hidden" if is_hidden else "not read as data"
                request.ledger.pass_over("file", why, label_of(path), not is_hidden)
            elif (twin := files.setdefault(trimmed(match[1]), path)) is not path:
                both = listed([twin.name, path.name])
                raise InputError(f"{label} has two files for one device: {both}.", "Keep one.")
        size = sum(path.stat().st_size for path in files.values() if path.exists())
    check_limits(label, devices=len(files), file_bytes=size)
    if not files:
        cure = f"Put one file for each device there, ending in {_SUFFIXES}|{_COPIES}."
        inner = listed([path.name for path, _ in found if path.is_dir()], 5)
        cause = f"{label} is a folder with no data file in it{inner and ', only the subfolders '}"
        raise InputError(f"{cause}{inner}.", cure.replace("|", ", "))
    return dict(sorted(files.items()))


def device_column(table: Table, request: ReadRequest) -> Column | None:
    if request.options.device_column:
        cure = "Choose among those with --device-column, or deal the rows out with --devices."
        return table.require(request.options.device_column, cure)
    others = (column for column in table.columns if column is not table.classes)
    labelled = [column for column in others if column.labels and not column.is_declared]
    if labelled[1:]:
        raise InputError(f"{table.label} has several device columns.", "Rename all but one.")
    return labelled[0] if labelled else None


def devices_of(
    tables: list[Table], label: str, request: ReadRequest
) -> tuple[Ints, tuple[str, ...]]:
    """Each whole row's device, and the sorted names. One that only other rows have is no device."""
    parts, used, most = [], set[str](), limits.MAX_NAME_LENGTH
    for table, column, kept in ((t, cast(Any, t.owner), t.kept) for t in tables):
        codes, own = column.labels[0], list(map(trimmed, column.labels[1]))
        parts.append((codes if kept.all() else codes[kept], own))
        for code in np.flatnonzero(np.bincount(parts[-1][0])):
            if not 0 < len(own[code]) <= most:
                place = table.place(int(np.argmax((codes == code) & kept)))
                fault = f"holds {quoted(own[code])}" if own[code] else "is empty"
                cure = f"Give each row a name of 1 to {most} characters, or use --devices."
                raise InputError(f"{place}: the device column {quoted(column.name)} {fault}.", cure)
            used.add(own[code])
    check_limits(label, devices=len(used))
    if lost := sorted({name for _, own in parts for name in own} - {"", *used}):
        request.ledger.doubt(f"{label}: no whole row, so no device, for {listed(lost)}.")
    number, alike = {name: at for at, name in enumerate(sorted(used))}, dict[str, str]()
    if twins := [name for name in number if alike.setdefault(name.casefold(), name) != name]:
        both = listed([alike[twins[0].casefold()], twins[0]])
        request.ledger.doubt(f"{label}: {both} count as two devices.")
    device = [np.array([number.get(name, 0) for name in own], int)[codes] for codes, own in parts]
    return np.concatenate(device) if device[1:] else device[0], tuple(number)
