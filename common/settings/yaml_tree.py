"""YAML as mappings, lists and text.

YAML's own guesses (`no` is false, `007` is 7, `1e3` is text) are never made. Scalars stay text
until the key that receives them says what they are.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from common import limits
from common.errors import InputError, plain
from common.text_encoding import STRAY_BYTES, detect_encoding
from common.wording import explaining_os_errors, label_of, quoted

NULL_WORDS = ("", "~", "null", "Null", "NULL")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PASTED_INDENT = re.compile(r"^[ \xa0]+|(?<=[:-])\xa0", re.MULTILINE)
_FENCE = re.compile(r"^```\w*(?=\s*$)", re.MULTILINE)  # copied along with a manual's example


class Key(str):
    """A mapping's key that remembers where it stood."""

    place: str


class _Null(str):
    """An unquoted `null`: no value after a key, but a name like any other in a list."""


def read_yaml(path: Path) -> object:
    label = label_of(path)
    with explaining_os_errors(path), path.open("rb") as file:
        raw = file.read(limits.MAX_YAML_BYTES + 1)
    if len(raw) > limits.MAX_YAML_BYTES:
        raise InputError(
            f"{label} is larger than {limits.MAX_YAML_BYTES // 2**20} MiB, the limit for settings.",
            "If it holds data, give it with --data.",
        )
    cure = "Settings are YAML text, best saved as UTF-8."
    encoding = detect_encoding([raw], label, cure)
    try:
        text = raw.decode(encoding, STRAY_BYTES)
    except UnicodeError:
        raise InputError(f"{label} is not valid {encoding} text.", cure) from None
    text = _PASTED_INDENT.sub(lambda spaces: " " * len(spaces[0]), text)
    text = _FENCE.sub("", text)
    return parse_yaml(text.rstrip("\x1a"), label)


def parse_yaml(text: str, label: str) -> object:
    try:
        return _Builder(text, label).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        began = error.context_mark.line if error.context_mark else line
        context = f" {error.context} from line {began + 1}" if began != line else ""
        for number, content in enumerate(text.splitlines()[began : line + 1], began + 1):
            if re.match(r" *\t", content):
                raise InputError(
                    f"{label}, line {number}: a tab indents this line, which YAML forbids.",
                    "Indent with spaces.",
                ) from None
        raise InputError(
            f"{label}, line {line + 1}: this is not valid YAML "
            f"({plain(str(error.problem))}{context}).",
            'Write "key: value", line up the keys of a section, and put text that holds any of '
            ", : # * @ \\ in single quotes.",
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(
            f"{label} holds a control character, which YAML forbids.", "Save it as plain text."
        ) from None


class _Builder:
    """Builds the tree event by event, so that a limit stops it before the memory is spent."""

    def __init__(self, text: str, label: str) -> None:
        self._events = yaml.parse(text, _LOADER)
        self._label = label
        self._anchors: dict[str, tuple[object, int, int]] = {}  # a value, its size and its height
        self._size = 0
        self._deepest = 0

    def document(self) -> object:
        found = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), 0)
                if isinstance(value, _Null):
                    continue
                if found is not None:
                    raise InputError(
                        f"{self._place(event)}: a second YAML document begins.",
                        'Remove the "---" line, or keep one experiment in each file.',
                    )
                found = value
        return found

    def _value(self, event: Any, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(
                    f"{self._place(event)}: the alias {quoted(event.anchor)} has no anchor above.",
                    "Define the anchor first, or put text that begins with * in quotes.",
                )
            value, size, height = self._anchors[event.anchor]
            self._count(event, size, depth + height)
            return value
        if event.tag and not re.fullmatch(r"!|tag:yaml\.org,2002:(\w+|python/tuple)", event.tag):
            raise InputError(
                f"{self._place(event)}: the tag {quoted(event.tag)} is not supported.",
                "Write plain numbers, text, lists and mappings.",
            )
        size_before, deepest_before, self._deepest = self._size, self._deepest, depth
        # Long text counts as many values: an alias repeats all of it.
        self._count(event, 1 + len(getattr(event, "value", "")) // 64, depth)
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and event.value in NULL_WORDS
            value = _Null(event.value) if is_null else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = items = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                items.append(self._value(item, depth + 1))
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            size, height = self._size - size_before, self._deepest - depth
            self._anchors[event.anchor] = value, size, height
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _mapping(self, depth: int) -> dict[str, object]:
        own: dict[str, object] = {}
        merged: dict[str, object] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            name, value = self._value(event, depth), self._value(next(self._events), depth)
            place = self._place(event)
            if not isinstance(name, str):
                raise InputError(f"{place}: a key must be text.", 'Write "key: value".')
            if name in lines:
                raise InputError(
                    f"{place}: the key {quoted(name)} is doubled (first on line {lines[name]}).",
                    "Keep one of the two.",
                )
            lines[name] = _line_of(event)
            if name == "<<" and not getattr(event, "style", None):
                for source in reversed(value) if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise InputError(f"{place}: << merges mappings.", "Write <<: *anchor.")
                    merged |= source
            else:
                key = Key(name)
                key.place = place
                own[key] = None if isinstance(value, _Null) else value
        return {key: value for key, value in merged.items() if key not in own} | own

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._size += values
        self._deepest = max(self._deepest, depth)
        if depth > limits.MAX_YAML_DEPTH:
            raise InputError(
                f"{self._place(event)}: the nesting is deeper than {limits.MAX_YAML_DEPTH} levels.",
                "Check the brackets and the indentation.",
            )
        if self._size > limits.MAX_YAML_VALUES:
            raise InputError(
                f"{self._place(event)}: there are more than {limits.MAX_YAML_VALUES:,} values, "
                "with every alias written out.",
                "Remove the aliases that repeat one another.",
            )

    def _place(self, event: Any) -> str:
        return f"{self._label}, line {_line_of(event)}"


def _line_of(event: Any) -> int:
    return int(event.start_mark.line) + 1
