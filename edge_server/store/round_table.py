"""CSV files that grow with a run. Their first column is the round."""

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from common.errors import InputError
from common.storage import csv_text, write_csv
from common.wording import from_spreadsheet_text, spreadsheet_text

RADIO_COLUMNS = ("captures", "retakes", "airtime_s", "snr_db", "bench_s")
NODE_COLUMNS = ("round", "node", "offset_ppm", "residual_hz", "power_db", "weight")


def rows_up_to(path: Path, last_round: int) -> Iterator[list[str]]:
    """The header, then the rows of the rounds that a checkpoint has confirmed.

    What follows them may be torn. Raises `InputError` if a confirmed round is not there.
    """
    header: list[str] = []
    reached = 0
    if path.exists():
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = csv.reader(line for line in file if "\0" not in line)
            yield (header := next(rows, []))
            for row in rows:
                if row and len(row) == len(header) and row[0].isdecimal():
                    if not reached <= int(row[0]) <= min(reached + 1, last_round):
                        break
                    reached = int(row[0])
                    yield row
    if header[:1] != ["round"] or reached != last_round:
        raise InputError(
            f"{path} lacks round {reached + 1}: it was deleted, or saved in another form.",
            "Restore it as the run wrote it, with commas and every row.",
        )


class RoundTable:
    """Rows reach the disk just before the checkpoint that confirms them."""

    def __init__(self, path: Path, header: Sequence[str], last_round: int) -> None:
        self._path, self._header, self._last_round = path, list(header), last_round
        self._pending: list[dict[str, Any]] = []
        write_csv(path, self._stored_rows({}))

    def append(self, row: dict[str, Any]) -> None:
        self._pending.append(row)

    def amend(self, cells: Mapping[str, Any]) -> None:
        """Add to the last row, also in new columns."""
        if not (self._pending and set(cells) <= set(self._header)):
            self.flush()
            write_csv(self._path, self._stored_rows(cells))
        for row in self._pending[-1:]:
            row.update(cells)

    def flush(self) -> None:
        rows, self._pending = self._pending, []
        with self._path.open("ab") as file:
            file.write(csv_text([*map(row.get, self._header)] for row in rows).encode())
            file.flush()
            os.fsync(file.fileno())
        self._last_round = rows[-1]["round"] if rows else self._last_round

    def _stored_rows(self, last_cells: Mapping[str, Any]) -> Iterator[Sequence[object]]:
        rows = rows_up_to(self._path, self._last_round) if self._last_round else iter([[]])
        stored = [from_spreadsheet_text(name) for name in next(rows)]
        self._header = list(dict.fromkeys([*stored, *self._header, *last_cells]))
        yield [spreadsheet_text(name) for name in self._header]
        for row in rows:
            late = last_cells if int(row[0]) == self._last_round else {}
            yield [*map({**dict(zip(stored, row, strict=True)), **late}.get, self._header)]
