"""What a node is told locally. It learns the rest of the experiment from the server."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, field

from common.settings.experiment import (
    CarrierHz,
    Data,
    Epsilon,
    GainDb,
    Name,
    PluginName,
    Seconds,
    Section,
    Source,
)
from common.settings.experiment_file import convert_section, load_section

FORMAT_VERSION = 1
_PATH_KEYS = ("data.file", "keys", "labels", "ledger")
Permission = Literal["audit", "telemetry", "census", "sizes", "none"]
PERMISSIONS: tuple[Permission, ...] = ("audit", "telemetry", "census", "sizes")


class OwnRadio(Section, frozen=True):
    backend: PluginName = "loopback"
    address: str | None = None
    carrier_hz: CarrierHz | None = None
    max_tx_gain_db: GainDb | None = None
    max_sample_rate_hz: Annotated[float, Meta(gt=0, le=2e8)] = 4e6
    clock_source: Source = "internal"
    time_source: Source = "internal"


class NodeSettings(Section, frozen=True):
    format_version: Annotated[int, Meta(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    name: Name | None = None
    server: str = "tcp://127.0.0.1:5570"
    keys: str | None = None
    insecure: bool = False
    silence_s: Seconds = 10.0
    patience_s: Seconds | None = None
    labels: str | None = None
    allow: tuple[Permission, ...] = PERMISSIONS
    max_epsilon: Epsilon | None = None
    ledger: str | None = None
    data: Data = field(default_factory=Data)
    radio: OwnRadio = field(default_factory=OwnRadio)


def load_node_settings(path: str | None, overrides: dict[str, object]) -> NodeSettings:
    """Paths in the file are relative to it; those in `overrides` to the working directory."""
    stored = load_section(path, NodeSettings, _PATH_KEYS) if path else NodeSettings()
    tree = msgspec.to_builtins(stored)
    for key, value in overrides.items():
        section, dot, name = key.partition(".")
        if dot and isinstance(tree.get(section), dict):
            tree[section][name] = value
        else:
            tree[key] = value
    return convert_section(tree, NodeSettings)
