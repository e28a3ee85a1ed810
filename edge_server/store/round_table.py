"""CSV files that grow with a run. Their first column is the round."""

import csv
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from common.errors import InputError
from common.storage import csv_text, replacing

ROUNDS, NODES = "rounds.csv", "nodes.csv"
RADIO_COLUMNS = ("captures", "retakes", "airtime_s", "snr_db")
NODE_COLUMNS = ("round", "node", "offset_ppm", "residual_hz", "power_db")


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


class RoundTables:
    """A row for each round; and on radios, one for each node in it."""

    def __init__(
        self, folder: Path, columns: Sequence[str], last_round: int, *, radio: bool
    ) -> None:
        header = (*columns, *RADIO_COLUMNS) if radio else columns
        self._tables = [_Table(folder / ROUNDS, header, last_round)]
        if radio:
            self._tables.append(_Table(folder / NODES, NODE_COLUMNS, last_round))

    def append(self, row: Sequence[object], node_rows: Iterable[Sequence[object]] = ()) -> None:
        self._tables[0].append(row)
        for node_row in node_rows:
            self._tables[1].append((row[0], *node_row))

    def flush(self) -> None:
        for table in self._tables:
            table.flush()


class _Table:
    """Rows reach the disk just before the checkpoint that confirms them."""

    def __init__(self, path: Path, header: Sequence[str], last_round: int) -> None:
        self._path = path
        self._pending: list[Sequence[object]] = []
        with replacing(path) as file:
            for row in rows_up_to(path, last_round) if last_round else [header]:
                file.write(csv_text([row]).encode())

    def append(self, row: Sequence[object]) -> None:
        self._pending.append(row)

    def flush(self) -> None:
        rows, self._pending = self._pending, []
        with self._path.open("ab") as file:
            file.write(csv_text(rows).encode())
            file.flush()
            os.fsync(file.fileno())
