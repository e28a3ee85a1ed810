"""What a node is told locally. It learns the rest of the experiment from the server."""

from typing import Annotated, Literal

from msgspec import Meta, field

from common.settings import experiment
from common.settings.experiment import Data, GainDb, Seconds, Section, Source
from common.settings.experiment_file import load_section

FORMAT_VERSION = 1
_PATH_KEYS = ("data.file", "keys", "labels", "ledger")
Permission = Literal["audit", "telemetry", "census", "sizes", "none"]
PERMISSIONS: tuple[Permission, ...] = ("audit", "telemetry", "census", "sizes")


class OwnRadio(Section, frozen=True):
    backend: experiment.PluginName = "loopback"
    address: str | None = None
    carrier_hz: experiment.CarrierHz | None = None
    max_tx_gain_db: GainDb | None = None
    max_sample_rate_hz: Annotated[float, Meta(gt=0, le=2e8)] = 4e6
    clock_source: Source = "internal"
    time_source: Source = "internal"


class NodeSettings(Section, frozen=True):
    format_version: Annotated[int, Meta(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    name: experiment.Name | None = None
    server: str = "tcp://127.0.0.1:5570"
    keys: str | None = None
    insecure: bool = False
    silence_s: Seconds = 10.0
    patience_s: Seconds | None = None
    labels: str | None = None
    allow: tuple[Permission, ...] = PERMISSIONS
    max_epsilon: experiment.Epsilon | None = None
    ledger: str | None = None
    data: Data = field(default_factory=Data)
    radio: OwnRadio = field(default_factory=OwnRadio)
    devices: tuple[experiment.Name, ...] = ()


def load_node_settings(path: str | None, overrides: dict[str, object]) -> NodeSettings:
    """Paths in the file are relative to it; those in `overrides` to the working directory."""
    return load_section(path, NodeSettings, _PATH_KEYS, overrides)
