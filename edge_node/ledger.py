"""What a node has spent of its privacy, kept on disk so that no restart forgets it.

Nothing in it, and no choice that is made here, depends on the points but through their noise.
"""

import collections
import contextlib
import hashlib
import math
import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import filelock
import msgspec
import numpy as np
from msgspec import Meta

from common.arrays import Ints
from common.errors import InputError
from common.kmeans.private.release import Question
from common.privacy.mechanism import epsilon_of, noised, rho_for
from common.settings.experiment import DEFAULT_DELTA, Epsilon
from common.storage import read_json, write_text

FORMAT_VERSION = 2
_MOST_VALUES = 5_000_000
_ROUNDING = 1 + 1e-12
Rho = Annotated[float, Meta(ge=0)]


class NotAllowed(InputError):
    """Its text says nothing of the data, so the server may be told."""


class Account(msgspec.Struct):
    """One node's part in one run."""

    series: int
    node: str
    split: str  # as in `Dataset`. Under one split, no point is in two devices
    devices: tuple[str, ...]
    rho: Rho  # that it may spend. All of it is set aside while the holder's process lives
    holder: Annotated[str, Meta(pattern=r"^\w*\Z")] = ""

    @property
    def key(self) -> str:
        public = msgspec.json.encode((self.series, self.node, self.split, self.devices))
        return hashlib.sha256(public).hexdigest()[:32]

    @property
    def parts(self) -> tuple[str, ...]:
        return self.devices if self.split else ("",)


class Release(msgspec.Struct):
    series: int
    rho: Rho
    answer: list[int]  # device after device
    account: str = ""  # none in format 1, whose releases count against every point


class Book(msgspec.Struct):
    format_version: int
    releases: dict[str, Release]  # by account and question
    max_epsilon: Epsilon | None = None
    accounts: list[Account] = []

    def spent(self) -> collections.defaultdict[str, float]:
        spent = collections.defaultdict[str, float](float)
        for release in self.releases.values():
            spent[release.account] += release.rho
        return spent

    def of_format_1(self, series: int) -> list[Release]:
        return [
            each for each in self.releases.values() if (each.series, each.account) == (series, "")
        ]

    def committed(self, own: Account) -> float:
        """The most that one of this account's points has paid to the others, or is yet to pay."""
        spent, paid = self.spent(), collections.defaultdict[str, dict[str, float]](dict)
        spent.pop(own.key, None)
        for account in (each for each in self.accounts if each.key != own.key):
            rho = max(spent.pop(account.key, 0), account.rho if account.holder else 0)
            parts = paid[account.split]
            parts |= {part: parts.get(part, 0) + rho for part in account.parts}
        paid[own.split] = {part: paid[own.split].get(part, 0) for part in own.parts}
        return sum(spent.values()) + sum(max(parts.values(), default=0) for parts in paid.values())


class Ledger:
    def __init__(self, path: Path, max_epsilon: float | None) -> None:
        """A `max_epsilon` takes the place of the one that the ledger has kept."""
        self._path, self._holder = Path(os.path.realpath(path)), secrets.token_hex(8)
        self._alive, self._given = self._lock_of(self._holder), max_epsilon
        if max_epsilon is not None and self._read().max_epsilon != max_epsilon:
            with self._writing() as book:
                book.max_epsilon = max_epsilon

    @property
    def max_epsilon(self) -> float | None:
        return min(filter(None, (self._given, self._read().max_epsilon)), default=None)

    def open(self, account: Account) -> None:
        """Set the run's whole budget aside, so that it cannot run short later; or raise."""
        with self._writing() as book:
            for other in (each for each in book.accounts if each.holder):
                if other.holder == self._holder or not self._lives(other.holder):
                    other.holder = ""
            spent, earlier = book.spent(), book.of_format_1(account.series)
            account.rho = max(account.rho - sum(each.rho for each in earlier), 0)
            self._check_room(book, account, max(account.rho, spent[account.key]))
            if not self._alive.is_locked:
                self._alive.acquire()
            account.holder = self._holder
            others = (each for each in book.accounts if each.key != account.key)
            book.accounts = [*(each for each in others if each.holder or spent[each.key]), account]

    def release(self, account: Account, question: Question, exact: Callable[[], Ints]) -> Ints:
        """The same answer as before to this question; or a new one, once it is paid for on disk."""
        key, shape = f"{account.key}/{question.key}", (len(account.devices), question.size)
        with self._writing() as book:
            spent = book.spent()[account.key]
            # Format 1's keys held the points. A resumed run can only ask its last question again.
            for last in book.of_format_1(account.series)[-1:]:
                is_alike = math.isclose(last.rho, question.rho) and (1, len(last.answer)) == shape
                if is_alike and not spent:
                    return np.reshape(last.answer, shape)
            if key not in book.releases:
                if spent + question.rho > _ROUNDING * account.rho:
                    raise NotAllowed("The run asks for more than the privacy.epsilon it announced.")
                self._check_room(book, account, spent + question.rho)
                held = sum(len(each.answer) + 100 for each in book.releases.values())
                if held + math.prod(shape) > _MOST_VALUES:
                    raise self._unusable("it is full")
                noisy, rho = noised(exact().ravel(), question.sensitivity, question.rho)
                book.releases[key] = Release(account.series, rho, noisy.tolist(), account.key)
        return np.reshape(book.releases[key].answer, shape)

    def close(self) -> None:
        """Give back what was set aside and not spent."""
        self._alive.release()
        with contextlib.suppress(OSError):
            os.unlink(self._alive.lock_file)

    def _check_room(self, book: Book, account: Account, rho: float) -> None:
        limit, others = self.max_epsilon, book.committed(account)
        if limit and others + rho > _ROUNDING * rho_for(limit, DEFAULT_DELTA):
            raise NotAllowed(
                f"This would take the node to ε = {epsilon_of(others + rho, DEFAULT_DELTA):.3g} at "
                f"δ = {DEFAULT_DELTA:g}, past its limit of {limit:g}. Other runs on its ledger "
                f"have spent or set aside {epsilon_of(others, DEFAULT_DELTA):.3g}.",
                "Lower privacy.epsilon, or ask the node's owner to raise --max-epsilon.",
            )

    def _lock_of(self, holder: str) -> filelock.BaseFileLock:
        return filelock.FileLock(f"{self._path}.{holder}.lock", timeout=0, thread_local=False)

    def _lives(self, holder: str) -> bool:
        try:
            with self._lock_of(holder) as lock:
                pass
        except filelock.Timeout:
            return True
        Path(lock.lock_file).unlink(missing_ok=True)
        return False

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Book]:
        try:
            self._path.parent.mkdir(exist_ok=True)
            with filelock.FileLock(f"{self._path}.lock"):  # another node may have the same data
                # Replacing the file would override the first, and undo the second.
                if self._path.is_file() and not self._path.stat().st_mode & 0o222:
                    raise self._unusable("it is read-only")
                if self._path.is_file() and self._path.stat().st_nlink > 1:
                    raise self._unusable("it has hard links, where only symbolic ones will do")
                yield (book := self._read())
                book.format_version = FORMAT_VERSION
                write_text(self._path, msgspec.json.encode(book).decode())
                _sync_folder(self._path.parent)
        except OSError as error:
            raise self._unusable(str(error.strerror)) from None

    def _read(self) -> Book:
        try:
            return read_json(self._path, Book, FORMAT_VERSION)
        except (FileNotFoundError, NotADirectoryError):
            return Book(FORMAT_VERSION, {})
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
