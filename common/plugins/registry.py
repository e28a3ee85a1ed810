"""Plug-ins of each kind, by name. Looking a name up never loads anything."""

import contextlib
import hashlib
import inspect
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec

from common.errors import InputError, log, plain
from common.settings.experiment import PLUGIN_NAME, PluginName
from common.wording import nearest, quoted

ValueT = TypeVar("ValueT")
Kind = Literal["task", "encoding", "scheme", "radio", "job", "model"]

BUILT_IN = "built-in"
_HOME = Path(__file__).resolve().parents[2]
_PACKAGES = ("airmeans", "common", "edge_node", "edge_server", "hardware")


class Need(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the server has, and so wants each node to have."""

    kind: Kind
    name: PluginName
    version: Annotated[str, msgspec.Meta(max_length=100)]


@dataclass(frozen=True)
class Plugin(Generic[ValueT]):
    need: Need
    value: ValueT
    file: Path | None  # None: built in, or typed into a notebook

    @property
    def built_in(self) -> bool:
        return self.need.version == BUILT_IN

    def __str__(self) -> str:
        where = f" of {plain(self.file.name)}" if self.file else ""
        return f"{self.need.kind} {self.need.name!r}{where}"


def is_own_file(file: str) -> bool:
    return any(Path(file).resolve().is_relative_to(_HOME / package) for package in _PACKAGES)


class Registry(Generic[ValueT]):
    def __init__(self, kind: Kind) -> None:
        self._kind, REGISTRIES[kind] = kind, self
        self._plugins: dict[str, Plugin[ValueT]] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._plugins)

    def add_built_in(self, name: str, value: ValueT) -> None:
        self._plugins[name] = Plugin(Need(self._kind, name, BUILT_IN), value, None)

    def add(self, name: str, value: ValueT, version: str | None) -> None:
        """Call this straight from the public `register_` function, whose caller is the plug-in."""
        if not (isinstance(name, str) and re.match(PLUGIN_NAME, name := name.lower())):
            raise InputError(
                f"{quoted(name)} cannot be the name of a {self._kind}.",
                "Use up to 64 letters, digits and the signs _ - and .",
            )
        caller = sys._getframe(2).f_code.co_filename
        file = None
        if is_own_file(caller) and Path(caller).is_file():
            version = BUILT_IN
        else:
            # A notebook's cell has no file, or a new one each time that it runs.
            saved = Path(caller).is_file() and "__file__" in sys._getframe(2).f_globals
            file = Path(caller).resolve() if saved else None
            version = _fingerprint(file, value) if version is None else f"v{version}"[:100]
        earlier = self._plugins.get(name)
        if earlier and (earlier.built_in or version == BUILT_IN):
            raise InputError(f"The {self._kind} {name!r} is built in.", "Choose another name.")
        if earlier and earlier.file and file and earlier.file != file:
            log.warning("The %s is replaced by that of %s.", earlier, file)
        self._plugins[name] = Plugin(Need(self._kind, name, version), value, file)

    def __getitem__(self, name: str) -> Plugin[ValueT]:
        if (found := self._plugins.get(str(name).lower())) is not None:
            return found
        known = [each for each in self._plugins if not each.startswith("airmeans.")]
        close = nearest(str(name), known)
        raise InputError(
            f"There is no {self._kind} {quoted(name)} here"
            + (f", only {', '.join(known)}." if known else "."),
            (f"Did you mean {close}? " if close else "")
            + "If it is your own, name its file with --plugin, or with plugins= in Python.",
        )

    def matching(self, need: Need) -> Plugin[ValueT]:
        """The server's very own, or a refusal that gives both versions."""
        if (plugin := self[need.name]).need != need:
            raise InputError(
                f"The {plugin} has the version {plain(plugin.need.version)} here, "
                f"and {plain(need.version)} at the server.",
                "Use the same file at both ends.",
            )
        return plugin


REGISTRIES: dict[str, Registry[Any]] = {}  # by kind


def _fingerprint(file: Path | None, value: object) -> str:
    """Of the file that registers the value, and the one that defines it."""
    files = [file] if file else []
    with contextlib.suppress(TypeError, OSError):
        defined = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
        source = Path(inspect.getfile(defined))
        if source.suffix == ".py" and source.is_file() and not is_own_file(str(source)):
            files.append(source.resolve())
    digest = hashlib.sha256()
    for each in dict.fromkeys(files):
        # A copy that another system saved is the same code.
        digest.update(b"\n".join(each.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()))
    return digest.hexdigest()[:12]
