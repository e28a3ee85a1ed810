"""From nested or dotted keys to checked values, led by a struct's types."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from msgspec import Struct
from msgspec import inspect as types

from common.errors import InputError, plain
from common.settings.values import as_items, typed_value, without_none
from common.wording import nearest, quoted

KeyPath = tuple[str, ...]
_type_of = cache(types.type_info)


def assignments(tree: object, struct_type: type[Struct], label: str = "") -> dict[KeyPath, Any]:
    """Every value in `tree` under its full key, in order."""
    root = _type_of(struct_type)
    found: dict[KeyPath, Any] = {}
    place = f"{label}: " if label else ""
    for path, value, where in _Walk(root).visit({} if tree is None else tree, root, (), place):
        if path in found and value != {}:
            raise InputError(f"{where}{_dotted(path)} is given twice.", "Keep one of the two.")
        found[path] = value
    return found


def assign(tree: dict[str, Any], path: KeyPath, value: Any) -> None:
    for name in path[:-1]:
        if value is None and name not in tree:
            return
        tree = tree.setdefault(name, {})
    if value is None:
        tree.pop(path[-1], None)
    elif value == {}:
        tree.setdefault(path[-1], {})
    else:
        tree[path[-1]] = value


def _fields(kind: types.StructType) -> dict[str, types.Type]:
    return {field.encode_name: without_none(field.type) for field in kind.fields}


def _dotted(path: KeyPath) -> str:
    return plain(".".join(path))


def _place_of(key: object, outer: str) -> str:
    return f"{key.place}: " if hasattr(key, "place") else outer


_Found = Iterator[tuple[KeyPath, Any, str]]


class _Walk:
    def __init__(self, root: types.Type) -> None:
        self._root = root

    def visit(self, value: object, kind: types.Type, path: KeyPath, place: str) -> _Found:
        if value is None:
            yield path, None, place
        elif isinstance(kind, types.StructType):
            yield from self._section(value, kind, path, place)
        elif isinstance(kind, types.DictType):
            yield path, None, place  # a whole mapping replaces the earlier one
            for name, entry in self._entries(value, kind, path, place):
                yield from self._entry(name, entry, kind, path, _place_of(name, place))
        else:
            yield path, typed_value(value, kind, ".".join(path), place), place

    def _section(self, value: object, kind: types.StructType, path: KeyPath, place: str) -> _Found:
        fields = _fields(kind)
        if isinstance(value, Struct):
            value = {name: getattr(value, name) for name in value.__struct_fields__}
        if not isinstance(value, Mapping):
            raise InputError(
                f'{place}{_dotted(path) or "the top level"} must hold "key: value" lines, '
                f"not {quoted(value)}.",
                f"Its keys are {', '.join(_dotted((*path, name)) for name in fields)}.",
            )
        for key, inner in value.items():
            where = _place_of(key, place)
            name, dot, rest = str(key).strip().partition(".")
            field = fields.get(name)
            if field is not None and not dot:
                yield from self.visit(inner, field, (*path, name), where)
            elif isinstance(field, types.StructType):
                yield from self._section({rest: inner}, field, (*path, name), where)
            elif isinstance(field, types.DictType):
                # Names may hold dots too: in `nodes.pi.lab.address`, only the end is a key.
                head, dot, last = rest.rpartition(".")
                if dot and isinstance(field.value_type, types.StructType):
                    is_value = inner is not None and not isinstance(inner, Mapping)
                    if is_value or last in _fields(field.value_type):
                        rest, inner = head, {last: inner}
                elif dot and isinstance(field.value_type, types.DictType):
                    owner = typed_value(head, field.key_type, f"a name in {name}", where)
                    yield from self._entry(
                        last, inner, field.value_type, (*path, name, owner), where
                    )
                    continue
                yield from self._entry(rest, inner, field, (*path, name), where)
            else:
                raise self._unknown(str(key), fields, path, where)

    def _entries(
        self, value: object, kind: types.DictType, path: KeyPath, place: str
    ) -> list[tuple[object, object]]:
        if isinstance(value, Mapping):
            return list(value.items())
        by_name = isinstance(kind.value_type, types.StructType)
        items = as_items(value) if by_name else None
        if items is None or (isinstance(value, str) and value.isdecimal()):  # a count, not a name
            raise InputError(
                f"{place}{_dotted(path)} cannot be {quoted(value)}.",
                'It must hold "name: value" lines'
                + (", or list names as in [a, b]." if by_name else "."),
            )
        entries: dict[object, object] = {}
        for item in items:
            if isinstance(item, Mapping) and isinstance(item.get("name"), str | int):
                item = {item["name"]: {key: own for key, own in item.items() if key != "name"}}
            for name, entry in item.items() if isinstance(item, Mapping) else [(item, None)]:
                text = typed_value(name, kind.key_type, f"a name in {_dotted(path)}", place)
                if text in entries:
                    raise InputError(
                        f"{place}{_dotted(path)} names {quoted(text)} twice.",
                        "Give each once, under its own name, as in {alpha: {}, beta: {}}.",
                    )
                entries[text] = entry
        return list(entries.items())

    def _entry(
        self, name: object, value: object, kind: types.DictType, path: KeyPath, place: str
    ) -> _Found:
        path = (*path, typed_value(name, kind.key_type, f"a name in {_dotted(path)}", place))
        if isinstance(kind.value_type, types.StructType):
            yield path, {}, place
            if value is None:
                return
        yield from self.visit(value, kind.value_type, path, place)

    def _unknown(
        self, key: str, fields: dict[str, types.Type], path: KeyPath, place: str
    ) -> InputError:
        last = key.rpartition(".")[2]
        everywhere = list(_all_keys(self._root, ()))
        here = [(*path, name) for name in fields]
        spelt = last.lower().replace("-", "_")
        same = [known for known in here if known[-1] == spelt] or [
            known for known in everywhere if known[-1] == spelt
        ]
        # `snr` for `snr_db`, `carrier_mhz` for `carrier_hz`, or a slip of the finger.
        for keys, cutoff in ((here, 0.75), (everywhere, 0.8), (here, 0.5), (everywhere, 0.6)):
            begun = [known for known in keys if known[-1].startswith(f"{spelt}_")]
            close = nearest(last, (known[-1] for known in keys), cutoff)
            same = same or begun or [known for known in keys if known[-1] == close]
        cure = (
            f"Did you mean {' or '.join(map(_dotted, same))}?"
            if same
            else f"The keys here are {', '.join(fields)}."
        )
        return InputError(f"{place}{quoted('.'.join((*path, key)))} is not a setting.", cure)


def _all_keys(kind: types.Type, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(kind, types.StructType):
        for name, field in _fields(kind).items():
            yield (*path, name)
            yield from _all_keys(field, (*path, name))
