"""A scheme's own settings: `schemes.NAME.KEY` in the experiment, a dataclass in its code."""

import dataclasses
import json
from typing import Any

import msgspec
from msgspec import inspect as types

from common.errors import InputError, plain
from common.settings.experiment import Settings
from common.settings.values import typed_value
from common.wording import nearest


def options_of(settings: Settings, kind: type) -> Any:
    section = f"schemes.{settings.scheme}"
    try:
        described = types.type_info(kind)
        assert isinstance(described, types.DataclassType)
    except (AssertionError, TypeError, NameError):
        raise InputError(
            f"The Options of the scheme {settings.scheme!r} is not a dataclass of plain types.",
            "Put @dataclass on it, and give each field a type such as float, int, bool or str.",
        ) from None
    fields, values = {field.name: field.type for field in described.fields}, {}
    for key, value in settings.schemes.get(settings.scheme, {}).items():
        if key not in fields:
            close = nearest(key, fields)
            known = f"Its keys are {', '.join(fields)}." if fields else "It has none there."
            raise InputError(
                f"{section}.{plain(key)} is not a setting of that scheme.",
                f"Did you mean {section}.{close}?" if close else known,
            )
        values[key] = typed_value(value, fields[key], f"{section}.{key}", "")
    try:
        return msgspec.convert(values, kind)
    except msgspec.ValidationError as error:  # a required key is missing, or the class objects
        cause = plain(str(error)).replace("Object missing required field", "missing key")
        raise InputError(f"{section}: {cause}.", "Add or correct that key.") from None


def with_options(settings: Settings, kind: type) -> Settings:
    """With every default spelled out, as a stored file gives it back."""
    options = options_of(settings, kind)
    fields = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    values = json.loads(json.dumps(msgspec.to_builtins(fields)))
    if own := {key: value for key, value in values.items() if value is not None}:
        return msgspec.structs.replace(settings, schemes=settings.schemes | {settings.scheme: own})
    return settings
