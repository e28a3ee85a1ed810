"""Settings from a built-in name, a YAML file or a mapping, and back to YAML."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import yaml

from common import limits
from common.errors import InputError, plain
from common.settings.experiment import FORMAT_VERSION, Section, SectionT, Settings
from common.settings.key_paths import KeyPath, assign, assignments
from common.settings.quantities import parse_quantity
from common.settings.values import built
from common.settings.yaml_tree import NULL_WORDS, parse_yaml, read_yaml
from common.wording import label_of, nearest, quoted

BUILTIN_EXPERIMENTS: dict[str, dict[str, Any]] = {
    "mall": {
        "scheme": "paper",
        "clusters": 100,
        "rounds": 1000,
        "data": {"builtin": "mall"},
        "update": {"first_v_max": 300.0, "reinit_std": 1.0},
    },
    "bench": {"clusters": 6, "rounds": 100, "data": {"builtin": "bench"}},
    "digits": {
        "job": "learn",
        "rounds": 200,
        "data": {"builtin": "digits", "devices": 10},
        "learn": {"batch_size": 16},
    },
}
INPUT_KEYS = ("data.file", "data.test_file", "init", "radio.calibration", "air.interference")
PATH_KEYS = (*INPUT_KEYS, "network.keys")
_RIVALS = (("file", "builtin"), ("devices", "device_column"))  # keys of `data`
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".npy", ".npz", ".mat")
_MAX_LEVELS = 2**50  # numerals pass through float64, which must hold every level exactly


def load_settings(
    source: str | Path | Mapping[str, Any] | None, overrides: Mapping[str, object] | None = None
) -> Settings:
    """Read a built-in experiment, a file or a mapping. In `overrides`, None resets a key."""
    tree, folder, label = _open(source)
    _check_version(tree, label)
    values = _tree_of(_read(tree, Settings, label, PATH_KEYS, folder))
    changes = _read(overrides, Settings, "", PATH_KEYS, Path())
    _drop_displaced(values, changes)
    for path, value in changes.items():
        assign(values, path, value)
    _check_version(values, label)
    settings = built(values, Settings, label or "settings")
    _check_together(settings)
    return settings


def load_section(
    path: str | Path | None,
    struct_type: type[SectionT],
    path_keys: Iterable[str],
    overrides: Mapping[str, object],
) -> SectionT:
    """Any other settings. The file's dotted `path_keys` are relative to it."""
    values, label = {}, ""
    if path:
        label = label_of(path := _absolute(path, Path()))
        values = _tree_of(_read(read_yaml(path), struct_type, label, path_keys, path.parent))
    for key, value in assignments(overrides, struct_type).items():
        assign(values, key, value)
    return built(values, struct_type, label or "settings")


def parse_assignment(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(
            f"{quoted(text)} is not of the form KEY=VALUE.",
            "Write, for example, --set channel.snr_db=10.",
        )
    return key.strip(), parse_value(value)


def parse_value(text: str) -> object:
    """A value from the command line. What a number would respell (`007`, `1e3`) stays text."""
    text = text.strip() or text
    if text in NULL_WORDS:
        return None
    if text[0] in "[{" or re.fullmatch(r"'[^']*'|\"[^\"]*\"", text):
        return parse_yaml(text, f"the value {quoted(text)}")
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", text):
        return int(text)
    if re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and repr(float(text)) == text:
        return float(text)
    return text


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        # Only double quotes can spell every character. Other readers take `1e3` for a number.
        needs_quotes = not text.isprintable() or parse_quantity(text, "") is not None
        return self.represent_scalar("tag:yaml.org,2002:str", text, '"' if needs_quotes else None)

    def represent_row(self, items: tuple[object, ...]) -> yaml.SequenceNode:
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=True)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(tuple, _Dumper.represent_row)


def dump_settings(settings: Section) -> str:
    """YAML with every key, which loads back to the same settings."""
    tree = msgspec.to_builtins(settings, enc_hook=lambda number: number.item())
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)


def flat_settings(settings: Section) -> dict[str, Any]:
    """Every setting under its dotted key."""
    return dict(_flattened("", msgspec.to_builtins(settings)))


def _flattened(prefix: str, tree: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from _flattened(f"{prefix}{key}.", value)
        else:
            yield prefix + key, value


def _open(source: str | Path | Mapping[str, Any] | None) -> tuple[object, Path, str]:
    """The source's content, the folder that its paths start from, and its name in messages."""
    if source is None or isinstance(source, Mapping):
        return source, Path(), ""
    if isinstance(source, str) and source in BUILTIN_EXPERIMENTS:
        return BUILTIN_EXPERIMENTS[source], Path(), ""
    path = _absolute(source, Path())
    label = label_of(path)
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(f"{label} is data, not an experiment file.", f"Write --data {label}.")
    if not path.suffix and not os.path.exists(path):
        close = nearest(path.name, [*BUILTIN_EXPERIMENTS, *map(str, Path().glob("*.y*ml"))])
        raise InputError(
            f"{label} is neither a file nor a built-in experiment "
            f"({', '.join(BUILTIN_EXPERIMENTS)}).",
            f"Did you mean {plain(close)}?" if close else "Check the name.",
        )
    return read_yaml(path), path.parent, label


def _absolute(path: str | Path, folder: Path) -> Path:
    """Also follows a path typed on Windows, if only that reading of it exists."""
    text = os.path.expanduser(path)
    if not os.path.exists(folder / text) and os.path.exists(folder / text.replace("\\", "/")):
        text = text.replace("\\", "/")
    whole = (folder / text).absolute()
    # `..` after a symbolic link leaves the link's target, so it cannot just be struck out.
    return Path(os.path.realpath(whole.parent), whole.name) if ".." in whole.parts else whole


def _read(
    tree: object, struct_type: type[SectionT], label: str, path_keys: Iterable[str], folder: Path
) -> dict[KeyPath, Any]:
    values = assignments(tree, struct_type, label)
    for key in path_keys:
        path = tuple(key.split("."))
        if (
            label
            and not (text := values.get(path) or "").isprintable()
            and not os.path.exists(folder / text)
        ):
            raise InputError(
                f"{label}: {key} is {quoted(text, 200)}, whose backslashes YAML has turned into "
                "other characters, as it does between double quotes.",
                "Put the path in single quotes, or write it with /.",
            )
        if path in values:
            values[path] = str(_absolute(values[path], folder)) if values[path] else None
    return values


def _tree_of(values: dict[KeyPath, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, value in values.items():
        if value is not None:
            assign(tree, path, value)
    return tree


def _drop_displaced(values: dict[str, Any], changes: dict[KeyPath, Any]) -> None:
    """Choosing other data, or another way to share it out, cancels the earlier choice."""
    if changes.get(("data", "file")) and values.get("data", {}).get("builtin") == "mall":
        for key in BUILTIN_EXPERIMENTS["mall"]["update"]:  # these are in the mall's metres
            assign(values, ("update", key), None)
    for pair in _RIVALS:
        for chosen, rival in (pair, pair[::-1]):
            if changes.get(("data", chosen)) is not None:
                assign(values, ("data", rival), None)


def _check_version(tree: object, label: str) -> None:
    """Comes before the keys are checked: a newer file's keys would only seem misspelt."""
    given = tree.get("format_version") if isinstance(tree, Mapping) else None
    version = parse_quantity(str(given), "")
    if version is None or 1 <= version <= FORMAT_VERSION:
        return
    raise InputError(
        f"{label or 'the experiment'} has format_version {version}, "
        f"and this airmeans reads version {FORMAT_VERSION}.",
        "Upgrade airmeans." if version > FORMAT_VERSION else "Remove the key.",
    )


def _check_together(settings: Settings) -> None:
    """What no single key's type can say."""
    data, base, digits = settings.data, settings.numerals.base, settings.numerals.digits
    if base is not None and base % 2 == 0:
        raise InputError(
            f"numerals.base cannot be {base}: balanced numerals need an odd base.",
            f"Use {base - 1} or {base + 1}.",
        )
    if base is not None and digits is not None and base**digits > _MAX_LEVELS:
        most = max(count for count in range(digits) if base**count <= _MAX_LEVELS)
        raise InputError(
            f"numerals.digits cannot be {digits} with numerals.base {base}: "
            "that is more than 2**50 levels.",
            f"Use at most {most} digits, or a smaller base.",
        )
    for first, second in _RIVALS:
        if getattr(data, first) is not None and getattr(data, second) is not None:
            raise InputError(
                f"data.{first} ({quoted(getattr(data, first))}) and "
                f"data.{second} ({quoted(getattr(data, second))}) exclude each other.",
                "Keep one of the two.",
            )
    for name, (low, high) in (data.range or {}).items():
        if low > high:
            raise InputError(
                f"data.range.{plain(name)} cannot be [{low}, {high}].", "Put the low end first."
            )
    if len(settings.nodes) > limits.MAX_DEVICES:
        raise InputError(
            f"nodes names {len(settings.nodes):,} nodes.", f"The limit is {limits.MAX_DEVICES:,}."
        )
