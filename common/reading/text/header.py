"""Which of a table's first rows holds the names of its columns."""

import re
from itertools import pairwise

from common.errors import InputError
from common.reading.names import name_key, trimmed
from common.reading.table import ReadRequest, Table
from common.reading.text.cells import is_number
from common.reading.text.rows import SPACES, Row, Shape
from common.wording import listed

_NO_NAME = re.compile(r"\s*(=|[-\d/.: ]+$)")
_BRACKETED = re.compile(r"\s*(\[.*\]|\(\D.*\)|-|)\s*")
_UNIT = (
    r"(?:[pnuµμmcdhkMG]?(?:[msglLVAWNJST]|[WA]h|Hz|Pa|bar|mol|Ohm|Ω|bps|rad|VA|Nm|eV)|[hKCF%‰1$€£-]"
    r"|[°º] ?\w?|% ?RH|(?i:deg\w*|db\w{0,2}|pp[mbt]|(?:milli|micro|kilo)?(?:sec|second|met(?:er|re)"
    r"|volt|amp|ampere|watt|gram)s?|min|(?:hr|day|hour|minute|count|knot|kt|lb)s?|yr|mo|mn|ft|in|kn"
    r"|px|mph|kph|nmi|psi|psu|ntu|rpm|bpm|lu?x|(?:mm|in)hg|celsius|kelvin|percent|pct|utc|rn|ts|usd"
    r"|avg|smp|tot|eur|a\.?u\.?|unitless|u?int\d*|float\d*|double|string)|10\^\d)(?:\^?-?[1-3²³])?"
)
_UNITS = re.compile(rf"{_UNIT}(?:[ /*·.]{_UNIT}){{0,3}}|\[.*\]|\(\D.*\)|<.*>|{{.*}}")
_LIKELY_NAME = re.compile(r"(?i)[a-z]|min|in|ts|deg|(day|hour|minute|second|count|volt|amp)s?")
_SET_OFF = (" ", "\t", '"')  # as pandas indents the names above an index, and R quotes them
_SAY_WHICH = "Say which with --set data.header=true or --set data.header=false."


def is_bracketed(row: Row) -> bool:
    return all(map(_BRACKETED.fullmatch, row.cells))


def is_units(row: Row, shape: Shape, surely: bool = False) -> bool:
    """Most words are units. If not all, or to say so `surely`, one must be no likely name."""
    units = list(filter(_UNITS.fullmatch, words := shape.words(row)))
    is_sure = (units == words and not surely) or not all(map(_LIKELY_NAME.fullmatch, units))
    return is_bracketed(row) or (is_sure and 2 * len(units) > len(words))


def find_header(
    rows: list[Row], shape: Shape, table: Table, request: ReadRequest
) -> tuple[Row, bool]:
    """The table's first row, and whether it is a header."""
    whole = (at for at, r in enumerate(rows, 1) if r.filled >= shape.filled and not r.is_comment)
    plain = (at for at in whole if shape.numbers(rows[at - 1]) and not shape.words(rows[at - 1]))
    top = rows[: next(plain, len(rows))]  # down to the first row that is plainly data
    first = next((row for row in top if not shape.is_title(row)), top[-1])
    if request.options.header is False:
        return next((row for row in top[top.index(first) :] if not shape.words(row)), first), False
    # A title such as "Survey, 2024" can pass for data, so names are sought a little further.
    further = [row for row in rows[len(top) :][:2] if not shape.numbers(row)]
    for bare in (_uncommented(row, shape, request) for row in top + further):
        keys = set(map(name_key, bare.cells))
        has_names = request.column_keys and request.column_keys <= keys
        if len(bare.cells) == shape.width and (has_names or request.device_key in keys):
            return bare, True
    if header := _row_of_words(top, shape, table, request):
        if re.search(r"(?<![\w.])\d+\.\d+\s*$", header.text):
            request.ledger.doubt(f"{table.at(header.line)} ends in a number, but is the header.")
        return header, True
    is_header = request.options.header or _is_numeric_header(first, shape, table, request)
    return _uncommented(first, shape, request), is_header


def column_names(header: Row, below: list[Row], table: Table, request: ReadRequest) -> list[str]:
    """R and pandas give the column of row names no header cell at all."""
    names = [trimmed(cell) for cell in header.cells]
    labels = {row.cells[0].strip() for row in below if row.extent == len(names) + 1}
    is_counted = all(map(str.isdecimal, labels))
    if len(labels) < max(len(below), 1) or (not is_counted and any(map(is_number, labels))):
        return names
    if is_counted and not header.text.startswith(_SET_OFF):
        doubt = f"{table.at(header.line)} is read as a header, and column 1 as row numbers."
        request.ledger.doubt(f"{doubt} {request.cure('If not, use --set data.header=false.')}")
    return ["", *names]


def _uncommented(row: Row, shape: Shape, request: ReadRequest) -> Row:
    """numpy writes the header as a comment; but a name may begin with # or % too."""
    if not row.is_comment:
        return row
    first, *rest = row.cells
    # A lone # may also head a column of row numbers.
    is_extra = row.extent > shape.extent or ("%" not in first and not shape.is_numbered)
    if is_extra and first.strip() in ("#", "%", "//"):
        return row._replace(cells=rest)
    if name_key(first) in request.column_keys or re.match(r"\s*(%|# of )", first):
        return row
    return row._replace(cells=[re.sub("^(//|.)", "", first.strip()).strip(' "'), *rest])


def _row_of_words(top: list[Row], shape: Shape, table: Table, request: ReadRequest) -> Row | None:
    """The row that best fits the table's width, among those with words over the numbers."""
    bares = [_uncommented(row, shape, request) for row in top]
    if not any(shape.is_numeric):
        return bares[top.index(max(top, key=lambda row: (not row.is_comment, row.filled)))]
    ranked: dict[tuple[int, ...], list[Row]] = {}
    # Units stand right below names, spaced as those are, and not above units in brackets.
    names = (row for row in bares if not any(map(_NO_NAME.match, row.cells)))
    below = {(r.line + 1, r.extent, ", " in r.text) for r in names}
    below -= {(r.line - 1, r.extent, ", " in r.text) for r in bares if is_bracketed(r)}
    for row, bare in zip(top, bares, strict=True):
        is_short, is_set_off = bare.extent < shape.extent, row.text.startswith(_SET_OFF)
        index = int(shape.is_numbered and bare.extent + 1 == shape.extent)  # see column_names
        is_title = bare.filled == 1 < shape.filled and is_short and not (index and is_set_off)
        is_prose = table.delimiter == SPACES and not 0 <= shape.extent - bare.extent <= 1
        is_remark = is_prose or (row.is_comment and bare.extent != shape.extent)
        if (words := shape.words(bare)) and not (shape.numbers(bare) or is_title or is_remark):
            misfit = min(abs(bare.extent + index - shape.extent), abs(bare.extent - shape.width))
            follows = (row.line, bare.extent, ", " in row.text) in below and shape.width > 1 > index
            flaws = is_bracketed(bare), misfit, row.is_comment, follows and is_units(bare, shape)
            rank = (*flaws, -bare.filled - index, len(set(words)) < len(words))
            ranked.setdefault(rank, []).append(bare)
    if not ranked:
        return None
    *others, header = ranked[min(ranked)]
    if others and others[-1].line == header.line - 1 and others[-1].cells != header.cells:
        doubt = f"{table.at(header.line)} is read as the header, and the one above as a title."
        request.ledger.doubt(f"{doubt} {request.cure('To choose, give names with --columns.')}")
    return header


def _is_numeric_header(row: Row, shape: Shape, table: Table, request: ReadRequest) -> bool:
    """Judge a first row that holds numbers: years or pandas' 0, 1, 2 can be names too."""
    numbers, words = shape.numbers(row), shape.words(row)
    counts = [int(cell) for cell in numbers if cell.isdecimal() and len(cell) < 10]
    steps = {after - before for before, after in pairwise(counts)}
    is_series = len(counts) == len(numbers) > 1 and len(steps) == 1 and min(steps) > 0
    is_indented = row.text.startswith(_SET_OFF) and len(row.cells) + 1 == shape.width
    has_index = is_indented or (not row.cells[0].strip() and shape.columns[0])
    if is_series and (words or (counts[0] == 0 and has_index)):
        return True
    is_pandas = is_series and counts[:2] == [0, 1]
    is_names = is_series and (len(counts) > 4 or 1900 <= counts[0] < counts[-1] <= 2100)
    place = f"{table.at(row.line)}: {listed(row.cells, 8)}"
    if words or ((is_pandas or is_names) and not any(map(all, shape.is_whole))):
        raise InputError(f"{place} could be a header or a point.", request.cure(_SAY_WHICH))
    # "Run 3" above "a 1.5" has the shape of a row, but a label or a kind of number of its own.
    label, labels = row.cells[0].strip(), shape.columns[0]
    is_odd = shape.is_odd(row) or (label.istitle() and all(map(str.islower, labels)))
    if not request.is_init and (is_pandas or (is_odd and any(counts) and label not in labels)):
        cure = "If it is a header, use --set data.header=true. If it is a title, delete it."
        request.ledger.doubt(f"{place} is read as a point. {cure}")
    return False
