"""Every setting of a run. docs/experiment.md explains each key.

`None` means "chosen for you": by the scheme, the air's preset or the data.
"""

from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, field

from common import limits

FORMAT_VERSION = 1
KMEANS, LEARN = "kmeans", "learn"

Name = Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
Positive = Annotated[float, Meta(gt=0, le=limits.MAX_MAGNITUDE)]
Seconds = Annotated[float, Meta(gt=0, le=1e6)]
GainDb = Annotated[float, Meta(ge=-100, le=100)]
Epsilon = Annotated[float, Meta(ge=0.01, le=1000)]
DEFAULT_DELTA = 1e-6
Share = Annotated[float, Meta(ge=0, le=1)]
CarrierHz = Annotated[float, Meta(ge=1e6, le=1e10)]
Coordinate = Annotated[float, Meta(ge=-limits.MAX_MAGNITUDE, le=limits.MAX_MAGNITUDE)]
PLUGIN_NAME = r"^[a-z0-9][a-z0-9_.-]{0,63}\Z"
PluginName = Annotated[str, Meta(pattern=PLUGIN_NAME)]
Source = Literal["internal", "external", "gpsdo"]
ChannelModel = Literal["exact", "awgn", "flat", "selective"]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A group of settings."""


class Data(Section, frozen=True):
    file: str | None = None
    builtin: Literal["mall", "bench", "digits"] | None = None
    device_column: Name | None = None
    devices: Annotated[int, Meta(ge=1, le=limits.MAX_DEVICES)] | None = None
    columns: Annotated[tuple[Name, ...], Meta(min_length=1)] | None = None
    standardize: bool = False
    range: dict[str, tuple[Coordinate, Coordinate]] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    table: str | None = None
    devices_per_node: Annotated[int, Meta(ge=1, le=limits.MAX_DEVICES)] = 1
    label_column: Name | None = None
    test_file: str | None = None
    split: Literal["random", "dirichlet"] = "random"
    alpha: Annotated[float, Meta(ge=1e-3, le=1e6)] = 0.3


class Numerals(Section, frozen=True):
    base: Annotated[int, Meta(ge=3, le=1001)] | None = None
    digits: Annotated[int, Meta(ge=1, le=30)] | None = None
    symbol_energy: Annotated[float, Meta(ge=1e-3, le=1e3)] | None = None


class Update(Section, frozen=True):
    learning_rate: Annotated[float, Meta(gt=0, le=2)] | None = None
    min_cluster_size: Annotated[int, Meta(ge=0, le=limits.MAX_ROWS)] = 0
    first_v_max: Positive | None = None
    v_max_margin: Annotated[float, Meta(gt=0, le=1000)] = 1.2
    reinit_std: Positive | None = None


class Adaptive(Section, frozen=True):
    tone_budget: Annotated[int, Meta(ge=1, le=limits.MAX_TONES)] | None = None
    early_stop: bool = False


class Learn(Section, frozen=True):
    model: PluginName = "softmax"
    method: Literal["fedavg", "vote"] | None = None
    encoding: PluginName | None = None
    repeats: Annotated[int, Meta(ge=1, le=limits.MAX_TONES)] = 1
    learning_rate: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    decay: Annotated[float, Meta(ge=0, le=2)] = 0.0
    batch_size: Annotated[int, Meta(ge=1, le=limits.MAX_ROWS)] = 64
    local_steps: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    abstain_below: Annotated[float, Meta(ge=0, le=limits.MAX_MAGNITUDE)] = 0.0
    test_every: Annotated[int, Meta(ge=1, le=limits.MAX_ROUNDS)] | None = None


class Privacy(Section, frozen=True):
    epsilon: Epsilon | None = None
    delta: Annotated[float, Meta(ge=1e-30, le=0.1)] = DEFAULT_DELTA


class Channel(Section, frozen=True):
    model: ChannelModel = "awgn"
    snr_db: Annotated[float, Meta(ge=-60)] = 20.0
    antennas: Annotated[int, Meta(ge=1, le=1024)] = 1
    phase_error_deg: Annotated[float, Meta(ge=0, le=360)] = 0.0

    @property
    def is_exact(self) -> bool:
        """No air at all: the true sums, as a baseline."""
        return self.model == "exact"

    @property
    def noise_power(self) -> float:
        """σ² per complex sample, where a tone of unit energy arrives with unit power."""
        return float(10 ** (-self.snr_db / 10))


class RadioSettings(Section, frozen=True):
    backend: PluginName = "loopback"
    framing: Literal["burst", "cyclic"] = "cyclic"
    address: str | None = None
    carrier_hz: CarrierHz | None = None
    sample_rate_hz: Annotated[float, Meta(ge=1e5, le=2e8)] = 2e6
    fft_size: Literal[256, 512, 1024, 2048, 4096] = 1024
    periods: Annotated[int, Meta(ge=8, le=256)] = 16
    prefix_samples: Annotated[int, Meta(ge=1, le=256)] = 64
    lead_s: Annotated[float, Meta(gt=0, le=2)] = 0.1
    clock_source: Source = "internal"
    time_source: Source = "internal"
    max_tx_gain_db: GainDb | None = None
    correct_frequency: bool = True
    level_power: bool = True
    cut_packets: bool = True
    erase_tones: bool = True
    calibration: str | None = None
    record: bool = False
    max_symbols: Annotated[int, Meta(ge=1, le=4096)] | None = None


Radio = RadioSettings  # as a pickled `AirKMeans` of release 0.2 names it


class Air(Section, frozen=True):
    preset: Literal["ideal", "lab", "room", "busy"] = "ideal"
    random_start: bool | None = None
    timing_error_samples: Annotated[int, Meta(ge=0, le=4096)] | None = None
    crystal_ppm: Annotated[float, Meta(ge=0, le=100)] | None = None
    drift_ppm_per_capture: Annotated[float, Meta(ge=0, le=1)] | None = None
    path_loss_db: Annotated[float, Meta(ge=0, le=200)] | None = None
    path_loss_spread_db: Annotated[float, Meta(ge=0, le=100)] | None = None
    multipath_taps: Annotated[int, Meta(ge=1, le=64)] | None = None
    dc_offset: Annotated[float, Meta(ge=0, le=0.5)] | None = None
    iq_imbalance: Annotated[float, Meta(ge=0, le=1)] | None = None
    converter_bits: Annotated[int, Meta(ge=0, le=24)] | None = None
    interferer_probability: Share | None = None
    rician_k_db: GainDb | None = None
    doppler_hz: Annotated[float, Meta(ge=0, le=300)] | None = None
    delay_spread_s: Annotated[float, Meta(ge=0, le=1e-5)] | None = None
    shadowing_db: Annotated[float, Meta(ge=0, le=30)] | None = None
    phase_noise_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    warm_up_ppm: Annotated[float, Meta(ge=0, le=100)] | None = None
    random_walk_ppm: Annotated[float, Meta(ge=0, le=10)] | None = None
    compression_db: GainDb | None = None
    gain_error_db: Annotated[float, Meta(ge=0, le=10)] | None = None
    lo_leak: Annotated[float, Meta(ge=0, le=0.5)] | None = None
    spurs: Annotated[int, Meta(ge=0, le=500)] | None = None
    spur_db: GainDb | None = None
    stray_carrier_db: GainDb | None = None
    wifi_duty: Share | None = None
    wifi_db: GainDb | None = None
    lora_duty: Share | None = None
    lora_db: GainDb | None = None
    interference: str | None = None
    interference_db: GainDb | None = None
    sideband_db: Annotated[float, Meta(ge=-100, le=0)] | None = None
    muted_gain_db: Annotated[float, Meta(ge=-200, le=0)] | None = None


class Network(Section, frozen=True):
    bind: str = "tcp://127.0.0.1:5570"
    keys: str | None = None
    insecure: bool = False
    join_timeout_s: Seconds = 120.0
    deadline_s: Seconds = 5.0
    quorum: Annotated[float, Meta(gt=0, le=1)] = 0.5
    patience_s: Seconds = 600.0
    dropout: Annotated[float, Meta(ge=0, le=0.9)] = 0.0


class NodeRadio(Section, frozen=True):
    """Where one node's radio differs from `radio`."""

    backend: PluginName | None = None
    address: str | None = None
    max_tx_gain_db: GainDb | None = None


class Settings(Section, frozen=True):
    format_version: int = FORMAT_VERSION
    scheme: PluginName = "adaptive"
    clusters: Annotated[int, Meta(ge=1, le=limits.MAX_CLUSTERS)] | None = None
    init: str | None = None
    rounds: Annotated[int, Meta(ge=1, le=limits.MAX_ROUNDS)] = 300
    seed: Annotated[int, Meta(ge=0, lt=2**63 - 1)] = 0
    audit: bool = False
    telemetry: bool = True
    data: Data = field(default_factory=Data)
    numerals: Numerals = field(default_factory=Numerals)
    update: Update = field(default_factory=Update)
    adaptive: Adaptive = field(default_factory=Adaptive)
    schemes: dict[PluginName, dict[Name, Any]] = field(default_factory=dict)
    privacy: Privacy = field(default_factory=Privacy)
    channel: Channel = field(default_factory=Channel)
    radio: RadioSettings = field(default_factory=RadioSettings)
    air: Air = field(default_factory=Air)
    network: Network = field(default_factory=Network)
    nodes: dict[Name, NodeRadio] = field(default_factory=dict)
    job: PluginName = KMEANS  # new keys go last: a pickled `AirKMeans` has them by place
    jobs: dict[PluginName, dict[Name, Any]] = field(default_factory=dict)
    learn: Learn = field(default_factory=Learn)


SectionT = TypeVar("SectionT", bound=Section)


def filled(section: SectionT, **defaults: Any) -> SectionT:
    """Give each setting that is still `None` its default."""
    unset = {key: value for key, value in defaults.items() if getattr(section, key) is None}
    return msgspec.structs.replace(section, **unset)
