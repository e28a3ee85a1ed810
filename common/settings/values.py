"""One setting's value, read by the type of its key."""

import contextlib
import csv
import json
import math
import numbers
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as types

from common.errors import InputError, plain
from common.settings.quantities import parse_quantity, units_of
from common.wording import nearest, quoted

BuiltT = TypeVar("BuiltT")
_TRUTH = dict.fromkeys(["true", "yes", "y", "on", "1"], True) | dict.fromkeys(
    ["false", "no", "n", "off", "0"], False
)


class _Unfit(Exception):
    """The value is not of the key's type or range."""


def without_none(kind: types.Type) -> types.Type:
    if isinstance(kind, types.UnionType):
        others = [member for member in kind.types if not isinstance(member, types.NoneType)]
        if len(others) == 1:
            return others[0]
    return kind


def typed_value(value: object, kind: types.Type, key: str, place: str) -> Any:
    """`value` as `kind`. `place` begins the error message, such as "lab.yaml, line 3: "."""
    kind = without_none(kind)
    try:
        return _convert(value, kind, key)
    except _Unfit:
        cure = f"It must be {_allowed(kind, key)}."
        if isinstance(value, str) and isinstance(kind, types.LiteralType):
            close = nearest(value, map(str, kind.values))
            cure += f" Did you mean {close}?" if close else ""
        elif isinstance(kind, types.IntType | types.FloatType) and "," in str(value):
            cure += " Write decimals with a point, and thousands without a mark."
        shown = quoted(_text(value) if isinstance(value, bool) else value)
        raise InputError(f"{place}{plain(key)} cannot be {shown}.", cure) from None


def built(values: Mapping[str, object], kind: type[BuiltT], label: str) -> BuiltT:
    """A struct or dataclass, from values that each have their key's type."""
    try:
        return msgspec.convert(values, kind)
    except msgspec.ValidationError as error:  # a required key is missing, or the class objects
        cause = plain(str(error)).replace("Object missing required field", "missing key")
        raise InputError(f"{label}: {cause}.", "Add or correct that key.") from None


def as_items(value: object) -> list[object] | None:
    """The items of a list, an array or comma-separated text; None for anything else."""
    if isinstance(value, str):
        try:
            return [item.strip() for item in next(csv.reader([value], skipinitialspace=True))]
        except csv.Error:
            return None
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else None


def _convert(value: object, kind: types.Type, key: str) -> Any:
    if hasattr(value, "tolist"):  # numpy's scalars and arrays
        value = value.tolist()
    match kind:
        case types.BoolType():
            return _one_of(_TRUTH, _text(value).strip().lower())
        case types.IntType() | types.FloatType():
            return _number(value, kind, key)
        case types.StrType():
            text = _text(value).strip().lower() if kind.pattern else _text(value)
            if kind.pattern and not re.match(kind.pattern, text):
                raise _Unfit
            if "\0" in text or not _fits(len(text), kind.min_length, kind.max_length):
                raise _Unfit
            return text
        case types.LiteralType():
            choices = {str(choice).lower(): choice for choice in kind.values}
            if isinstance(kind.values[0], int):
                value = _number(value, types.IntType(), key)
            return _one_of(choices, _text(value).strip().lower())
        case types.TupleType():
            items = as_items(value)
            if items is None or len(items) != len(kind.item_types):
                raise _Unfit
            return tuple(_convert(*pair, key) for pair in zip(items, kind.item_types, strict=True))
        case types.VarTupleType() | types.ListType():
            items = [value] if isinstance(value, numbers.Real) else as_items(value)
            if items is None or not _fits(len(items), kind.min_length, kind.max_length):
                raise _Unfit
            return tuple(_convert(item, kind.item_type, key) for item in items)
        case types.UnionType():
            for member in sorted(kind.types, key=lambda one: isinstance(one, types.StrType)):
                with contextlib.suppress(_Unfit):
                    return _convert(value, member, key)
            raise _Unfit
        case types.NoneType() if value is not None:
            raise _Unfit
        case types.AnyType():
            return _untyped(value)
    return value


def _untyped(value: object) -> object:
    """Plain data for a key whose type only a plug-in knows. No spelling is lost."""
    if isinstance(value, list | tuple):
        return [_untyped(item) for item in value]
    if isinstance(value, str) and re.fullmatch(r"true|false|-?[0-9.e+-]{1,25}", value):
        with contextlib.suppress(ValueError):
            if json.dumps(parsed := json.loads(value)) == value:
                return parsed
    return value if isinstance(value, int | float) else str(_text(value))


def _one_of(choices: Mapping[str, object], text: str) -> object:
    if text not in choices:
        raise _Unfit
    return choices[text]


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, str | int | float | Decimal):
        return str(value)
    raise _Unfit


def _number(value: object, kind: types.IntType | types.FloatType, key: str) -> int | float:
    exact = parse_quantity(_text(value), key, is_share=kind.le is not None and kind.le <= 1)
    if exact is None:
        raise _Unfit
    number: int | float = float(exact)
    if isinstance(kind, types.IntType):
        if not math.isfinite(number) or exact != exact.to_integral_value():
            raise _Unfit
        number = int(exact)
    too_low = kind.gt is not None and number <= kind.gt
    too_high = kind.lt is not None and number >= kind.lt
    if too_low or too_high or not _fits(number, kind.ge, kind.le):
        raise _Unfit
    return number


def _fits(number: float, least: float | None, most: float | None) -> bool:
    return (least is None or number >= least) and (most is None or number <= most)


def _allowed(kind: types.Type, key: str) -> str:
    match kind:
        case types.BoolType():
            return "true or false"
        case types.IntType() | types.FloatType():
            bounds = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
            span = " and ".join(
                f"{words} {bound:{'d' if isinstance(bound, int) else 'g'}}"
                for words, bound in bounds.items()
                if bound is not None
            )
            noun = "a whole number" if isinstance(kind, types.IntType) else "a number"
            units = f"; a unit may follow ({names})" if (names := units_of(key)[0]) else ""
            return noun + (f", {span}" if span else "") + units
        case types.StrType() if kind.pattern:
            return "a name of letters, digits and the signs _ - and ."
        case types.StrType() if kind.max_length:
            return f"text of {kind.min_length or 0} to {kind.max_length} characters"
        case types.LiteralType():
            choices = [str(one) if str(one)[0].isalnum() else quoted(one) for one in kind.values]
            return f"one of {', '.join(choices)}"
        case types.TupleType():
            return f"a list of {len(kind.item_types)}, each {_allowed(kind.item_types[0], key)}"
        case types.VarTupleType() | types.ListType():
            return f"a list such as [a, b], each item {_allowed(kind.item_type, key)}"
        case types.UnionType():
            return ", or ".join(_allowed(member, key) for member in kind.types)
        case types.NoneType():
            return "null"
    return "text"
