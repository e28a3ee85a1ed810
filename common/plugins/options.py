"""A scheme's or a job's own settings: `schemes.NAME.KEY` in the file, a dataclass in its code."""

import dataclasses
import json
from typing import Any, Literal

import msgspec
from msgspec import inspect as types

from common.errors import InputError, plain
from common.settings.experiment import Settings
from common.settings.values import built, typed_value
from common.wording import nearest


def options_of(settings: Settings, owner: Literal["scheme", "job"], kind: type) -> Any:
    name = getattr(settings, owner)
    section = f"{owner}s.{name}"
    try:
        described = types.type_info(kind)
        assert isinstance(described, types.DataclassType)
    except (AssertionError, TypeError, NameError):
        raise InputError(
            f"The Options of the {owner} {name!r} is not a dataclass of plain types.",
            "Put @dataclass on it, and give each field a type such as float, int, bool or str.",
        ) from None
    fields, values = {field.name: field.type for field in described.fields}, {}
    for key, value in getattr(settings, f"{owner}s").get(name, {}).items():
        if key not in fields:
            close = nearest(key, fields)
            known = f"Its keys are {', '.join(fields)}." if fields else "It has none there."
            raise InputError(
                f"{section}.{plain(key)} is not a setting of that {owner}.",
                f"Did you mean {section}.{close}?" if close else known,
            )
        values[key] = typed_value(value, fields[key], f"{section}.{key}", "")
    return built(values, kind, section)


def with_options(settings: Settings, owner: Literal["scheme", "job"], kind: type) -> Settings:
    """With every default spelled out, as a stored file gives it back."""
    options = options_of(settings, owner, kind)
    fields = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    values = json.loads(json.dumps(msgspec.to_builtins(fields)))
    if own := {key: value for key, value in values.items() if value is not None}:
        section = getattr(settings, f"{owner}s") | {getattr(settings, owner): own}
        return msgspec.structs.replace(settings, **{f"{owner}s": section})
    return settings
