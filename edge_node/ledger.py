"""What a node has spent of its privacy, kept on disk so that no restart forgets it."""

import hashlib
import os
from pathlib import Path
from typing import Annotated

import filelock
import msgspec
import numpy as np
from msgspec import Meta

from common.arrays import Floats, Ints
from common.errors import InputError
from common.kmeans.private.release import Question
from common.privacy.mechanism import epsilon_of, noised, rho_for
from common.settings.experiment import DEFAULT_DELTA
from common.storage import read_json, write_text

FORMAT_VERSION = 2  # a ledger stays at 1 until it has accounts
_MOST_VALUES = 5_000_000


class NotAllowed(InputError):
    """Its text says nothing of the data, so the server may be told."""


class Release(msgspec.Struct, omit_defaults=True):
    series: int  # the run that paid for it
    rho: Annotated[float, Meta(ge=0)]
    answer: list[int]
    # In its place, by device. Each point is in one of them alone, and so pays `rho` once.
    accounts: dict[str, list[int]] = {}

    @property
    def answers(self) -> list[list[int]]:
        return [*self.accounts.values()] or [self.answer]


class Book(msgspec.Struct):
    format_version: int
    releases: dict[str, Release]  # by a digest of the question and the points


class Ledger:
    def __init__(self, path: Path, max_epsilon: float | None) -> None:
        self._path, self.max_epsilon = path, max_epsilon

    def check_room(self, series: int, rho: float) -> None:
        """Raises unless a run may spend this much in all."""
        if self.max_epsilon is None:
            return
        others = sum(each.rho for each in self._read().releases.values() if each.series != series)
        if others + rho > rho_for(self.max_epsilon, DEFAULT_DELTA):
            raise NotAllowed(
                f"This would take the node to ε = {epsilon_of(others + rho, DEFAULT_DELTA):.3g} at "
                f"δ = {DEFAULT_DELTA:g}, past its limit of {self.max_epsilon:g}. Other runs have "
                f"spent {epsilon_of(others, DEFAULT_DELTA):.3g}.",
                "Lower privacy.epsilon, or ask the node's owner to raise --max-epsilon.",
            )

    def release(
        self,
        series: int,
        run_rho: float,
        question: Question,
        points: Floats,
        device: Ints,
        accounts: tuple[str, ...] = (),
    ) -> Ints:
        """The same answer as ever to this question; or a new one, once it is paid for on disk."""
        owners = repr(accounts).encode() + device.tobytes() if accounts else b""
        key = hashlib.sha256(question.key.encode() + points.tobytes() + owners).hexdigest()
        try:
            self._path.parent.mkdir(exist_ok=True)
            with filelock.FileLock(f"{self._path}.lock"):  # another node may have the same data
                book = self._read()
                if key not in book.releases:
                    exact = question.exact(points, device, len(accounts) or 1)
                    noisy, rho = noised(exact.ravel(), question.sensitivity, question.rho)
                    answers = [row.tolist() for row in noisy.reshape(exact.shape)]
                    by_device = dict(zip(accounts, answers, strict=False))
                    book.releases[key] = Release(
                        series, rho, answers[0] * (not accounts), by_device
                    )
                    book.format_version = FORMAT_VERSION if accounts else book.format_version
                    self._check(book, series, run_rho)
                    write_text(self._path, msgspec.json.encode(book).decode())
                    _sync_folder(self._path.parent)
        except OSError as error:
            raise self._unusable(str(error.strerror)) from None
        return np.array(book.releases[key].answers, np.int64)

    def _check(self, book: Book, series: int, run_rho: float) -> None:
        spent = sum(each.rho for each in book.releases.values() if each.series == series)
        if spent > run_rho:
            raise NotAllowed("The run asks for more than the privacy.epsilon that it announced.")
        self.check_room(series, spent)
        if (
            sum(len(x) + 100 for each in book.releases.values() for x in each.answers)
            > _MOST_VALUES
        ):
            raise self._unusable("it is full")

    def _read(self) -> Book:
        try:
            return read_json(self._path, Book, FORMAT_VERSION)
        except FileNotFoundError:
            return Book(1, {})
        except (OSError, msgspec.DecodeError) as error:
            raise self._unusable(getattr(error, "strerror", None) or "it is damaged") from None

    def _unusable(self, why: str) -> NotAllowed:
        return NotAllowed(
            f"The node cannot keep its privacy ledger, {self._path.name}: {why}.",
            "Restore it, or name another place with --ledger. A new ledger forgets what was spent.",
        )


def _sync_folder(folder: Path) -> None:
    """Or a power cut could bring the old file back under the name."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
