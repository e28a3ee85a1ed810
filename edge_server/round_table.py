"""A CSV file that grows with a run. Its first column is the round."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from common.storage import csv_text, replacing


def rows_up_to(path: Path, last_round: int) -> Iterator[list[str]]:
    """The header, then the whole rows of rounds that a checkpoint has confirmed."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        whole_lines = (line for line in file if line.endswith("\n") and "\0" not in line)
        for number, row in enumerate(csv.reader(whole_lines)):
            if number == 0 or (row and row[0].isdecimal() and int(row[0]) <= last_round):
                yield row


class RoundTable:
    """Rows reach the disk just before the checkpoint that confirms them."""

    def __init__(self, path: Path, header: Sequence[str], last_round: int) -> None:
        self._path = path
        self._pending: list[Sequence[object]] = []
        with replacing(path) as file:
            for row in rows_up_to(path, last_round) if last_round and path.exists() else [header]:
                file.write(csv_text([row]).encode())

    def append(self, row: Sequence[object]) -> None:
        self._pending.append(row)

    def flush(self) -> None:
        rows, self._pending = self._pending, []
        with self._path.open("ab") as file:
            file.write(csv_text(rows).encode())
            file.flush()
            os.fsync(file.fileno())
