"""CURVE keys on disk: a folder with this end's `secret.key`, and `public.json`."""

import contextlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated

import msgspec
import zmq

from common.errors import InputError, log
from common.storage import StoredT, read_json, write_json

FORMAT_VERSION = 1
SECRET, PUBLIC = "secret.key", "public.json"

Key = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}\Z")]


class _SecretFile(msgspec.Struct):
    format_version: int
    secret: Key


class _PublicFile(msgspec.Struct):
    format_version: int
    server: Key
    nodes: dict[str, Key] = {}


@dataclass
class Keys:
    secret: str = field(repr=False)
    server: str  # the server's public key
    nodes: dict[str, str]  # the allowed nodes' public keys, by name
    folder: Path | None = None  # that they were read from
    _version: object = field(default=None, repr=False, compare=False)  # of the list in it

    @cached_property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()

    def allowed(self) -> dict[str, str]:
        """`nodes`, read again if the file has changed, so that a running server follows it."""
        if self.folder is not None:
            with contextlib.suppress(OSError):  # an editor may be in mid-save
                stat = (self.folder / PUBLIC).stat()
                if (version := (stat.st_ino, stat.st_mtime_ns, stat.st_size)) != self._version:
                    try:
                        self.nodes = _read_public(self.folder).nodes
                    except InputError as error:
                        log.warning("%s The earlier list of keys holds.", error)
                    self._version = version
        return self.nodes


def new_node_keys(server_public: str) -> Keys:
    return Keys(zmq.curve_keypair()[1].decode(), server_public, {})


def new_lab_keys(names: list[str]) -> tuple[Keys, dict[str, Keys]]:
    """Keys for a server, and for each of its nodes."""
    server_public, server_secret = (key.decode() for key in zmq.curve_keypair())
    nodes = {name: new_node_keys(server_public) for name in names}
    allowed = {name: keys.public for name, keys in nodes.items()}
    return Keys(server_secret, server_public, allowed), nodes


def write_keys(folder: Path, keys: Keys) -> None:
    folder.mkdir(mode=0o700, parents=True)
    descriptor = os.open(folder / SECRET, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "wb") as file:
        file.write(msgspec.json.encode(_SecretFile(FORMAT_VERSION, keys.secret)) + b"\n")
    write_public_keys(folder, keys)


def write_public_keys(folder: Path, keys: Keys) -> None:
    write_json(folder / PUBLIC, _PublicFile(FORMAT_VERSION, keys.server, keys.nodes))


def read_keys(folder: str | None) -> Keys | None:
    if folder is None:
        return None
    secret_path = Path(folder) / SECRET
    secret, public = _read(secret_path, _SecretFile), _read_public(Path(folder))
    if os.name == "posix" and secret_path.stat().st_mode & 0o077:
        raise InputError(f"Other users can read {secret_path}.", f"Run: chmod 600 {secret_path}")
    return Keys(secret.secret, public.server, public.nodes, Path(folder))


def _read_public(folder: Path) -> _PublicFile:
    public = _read(folder / PUBLIC, _PublicFile)
    if len(set(public.nodes.values())) < len(public.nodes):
        raise InputError(
            f"{folder / PUBLIC} lists one key under two names.", "Give each node its own."
        )
    return public


def _read(path: Path, kind: type[StoredT]) -> StoredT:
    cure = "Name a keys folder as `airmeans init` wrote it."
    try:
        return read_json(path, kind, FORMAT_VERSION)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", cure) from None
    except msgspec.DecodeError as error:
        detail = "" if kind is _SecretFile else f": {error}"  # never quote a secret
        raise InputError(f"{path} is not a key file{detail}.", cure) from None
