"""The part of UHD's `MultiUSRP` that the driver uses, with the ranges of a few models."""

import re
import weakref
from types import SimpleNamespace
from typing import Any

from hardware.air.port import AirPort
from hardware.usrp.emulator.front_end import MODELS, FrontEnd, SignalChain
from hardware.usrp.emulator.streamers import PACKET_SAMPLES, RxStreamer, TxStreamer
from hardware.vendor_libraries import load_uhd

_MASTER_CLOCK_HZ = 32e6
_SOURCES = ["internal", "external", "gpsdo"]


class VirtualUsrp:
    """`uhd` takes the place of UHD's module, and its `MultiUSRP` opens this device.

    Like UHD, it moves a setting that is out of range to the nearest value, without a word.
    """

    def __init__(self, air: AirPort, name: str, model: str = "B200") -> None:
        real = load_uhd()
        self._types, self._name, self._model = real.types, name, model
        self.front_end = front_end = FrontEnd(air, name, MODELS[model])
        self.streams: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
        self._master_clock_hz = _MASTER_CLOCK_HZ
        self.faults, self.clock, self.air_clock_s = front_end.faults, front_end.clock, air.clock_s
        self._clock_source = "internal"
        self.uhd = SimpleNamespace(
            types=_with_open_fields(real.types),
            usrp=SimpleNamespace(MultiUSRP=self._open, StreamArgs=real.usrp.StreamArgs),
        )

    def _open(self, address: str) -> "VirtualUsrp":
        if self.faults.claimed_opens:
            self.faults.claimed_opens -= 1
            raise RuntimeError(f"LookupError: KeyError: No devices found for -----> {address}")
        frames = re.search(r"num_send_frames=(\d+)", address)
        self.front_end.queue_samples = PACKET_SAMPLES * int(frames[1] if frames else 16)
        return self

    def get_usrp_rx_info(self) -> dict[str, str]:
        return {"mboard_id": self._model, "mboard_serial": f"virtual-usrp-{self._name}"}

    def get_master_clock_rate(self) -> float:
        return self._master_clock_hz

    def get_rx_num_channels(self) -> int:
        return self.front_end.model.channels

    get_tx_num_channels = get_rx_num_channels

    def get_clock_sources(self, mboard: int) -> list[str]:
        return _SOURCES

    get_time_sources = get_clock_sources

    def set_clock_source(self, source: str) -> None:
        self._clock_source = source

    def set_time_source(self, source: str) -> None:
        self.front_end.check_cable()

    def get_mboard_sensor_names(self, mboard: int) -> list[str]:
        return ["ref_locked"]

    def get_mboard_sensor(self, name: str, mboard: int) -> Any:
        locked = self._clock_source != "internal" and self.faults.reference_is_connected
        return self._types.SensorValue("Ref", locked, "locked", "unlocked")

    def get_rx_sensor_names(self) -> list[str]:
        return ["lo_locked"]

    def get_rx_sensor(self, name: str) -> Any:
        return self._types.SensorValue("LO", True, "locked", "unlocked")

    get_tx_sensor_names, get_tx_sensor = get_rx_sensor_names, get_rx_sensor

    def get_time_now(self) -> Any:
        self.front_end.check_cable()
        return self._types.TimeSpec(self.clock.now_s())

    def get_time_last_pps(self) -> Any:
        return self._types.TimeSpec(self.clock.last_pps_s())

    def set_time_next_pps(self, time: Any) -> None:
        self.clock.set_at_next_pps(time.get_real_secs())

    def set_tx_rate(self, rate: float) -> None:
        self.front_end.tx.sample_rate_hz = self._coerced_rate(rate)

    def set_rx_rate(self, rate: float) -> None:
        self.front_end.rx.sample_rate_hz = self._coerced_rate(rate)

    def get_rx_bandwidth_range(self) -> Any:
        return self._types.MetaRange(200e3, 56e6, 1.0)

    get_tx_bandwidth_range = get_rx_bandwidth_range

    def set_rx_bandwidth(self, bandwidth: float, channel: int = 0) -> None:
        self.front_end.receivers[channel].bandwidth_hz = bandwidth

    def set_tx_bandwidth(self, bandwidth: float) -> None:
        self.front_end.tx.bandwidth_hz = bandwidth

    def get_tx_rate(self) -> float:
        return self.front_end.tx.sample_rate_hz

    def get_rx_rate(self) -> float:
        return self.front_end.rx.sample_rate_hz

    def set_tx_freq(self, request: Any) -> None:
        self._tune(self.front_end.tx, request)
        self.front_end.apply_tx_settings()

    def set_rx_freq(self, request: Any, channel: int = 0) -> None:
        self._tune(self.front_end.receivers[channel], request)

    def get_tx_freq(self) -> float:
        return self.front_end.tx.carrier_hz

    def get_rx_freq(self, channel: int = 0) -> float:
        return self.front_end.receivers[channel].carrier_hz

    def get_tx_gain_range(self, channel: int = 0) -> Any:
        model = self.front_end.model
        return self._types.MetaRange(0.0, model.top_tx_gain_db, model.tx_gain_step_db)

    def get_rx_gain_range(self) -> Any:
        return self._types.MetaRange(0.0, 76.0, 1.0)

    def get_tx_gain(self) -> float:
        return self.front_end.tx.gain_db

    def set_tx_gain(self, gain: float, channel: int = 0) -> None:
        self.front_end.check_cable()
        if step_db := self.faults.coarser_gain_step_db:
            gain = round(gain / step_db) * step_db
        self.front_end.transmitters[channel].gain_db = self.get_tx_gain_range().clip(gain, True)
        self.front_end.apply_tx_settings()

    def set_rx_gain(self, gain: float, channel: int = 0) -> None:
        self.front_end.check_cable()
        self.front_end.receivers[channel].gain_db = self.get_rx_gain_range().clip(gain, True)

    def get_tx_stream(self, arguments: Any) -> TxStreamer:
        drops_burst = "underflow_policy=next_burst" in arguments.args.to_string()
        stream = TxStreamer(self._types, self.front_end, drops_burst)
        self._enable(stream, arguments, 1)
        return stream

    def get_rx_stream(self, arguments: Any) -> RxStreamer:
        stream = RxStreamer(self._types, self.front_end, len(arguments.channels))
        self._enable(stream, arguments, self.get_rx_num_channels())
        return stream

    def _enable(self, stream: object, arguments: Any, most: int) -> None:
        channels = list(arguments.channels)
        if arguments.cpu_format != "fc32" or channels not in [[0], [0, 1]][:most]:
            raise RuntimeError(f"the stand-in cannot stream {arguments.cpu_format} on {channels}")
        if sum(self.streams.values()) + len(channels) == 3:
            raise RuntimeError("b200: 2 RX 1 TX and 1 RX 2 TX configurations not possible")
        self.streams[stream] = len(channels)
        self.set_tx_rate(self.get_tx_rate())
        self.set_rx_rate(self.get_rx_rate())

    def _coerced_rate(self, rate_hz: float) -> float:
        """Each rate chooses the master clock anew, by the streams that are open."""
        clock_hz = _MASTER_CLOCK_HZ / max(self.streams.values(), default=1)
        if clock_hz != self._master_clock_hz:
            self.clock.change_tick_rate(clock_hz / self._master_clock_hz)
            self._master_clock_hz = clock_hz
        return self._master_clock_hz / min(max(round(self._master_clock_hz / rate_hz), 1), 512)

    def _tune(self, path: SignalChain, request: Any) -> None:
        self.front_end.check_cable()
        step_hz = _MASTER_CLOCK_HZ / 2**32
        path.carrier_hz = round(min(max(request.target_freq, 70e6), 6e9) / step_hz) * step_hz
        manual = request.rf_freq_policy == self._types.TuneRequestPolicy.manual
        path.lo_offset_hz = request.rf_freq - request.target_freq if manual else 0.0


def _with_open_fields(types: Any) -> SimpleNamespace:
    """UHD's types, with access to the few fields that only its C++ side can write or read."""

    def remember_mode(command: Any, mode: Any) -> None:
        types.StreamCMD.__init__(command, mode)
        command.stream_mode = mode

    fields: dict[str, dict[str, Any]] = {
        "RXMetadata": {"error_code": types.RXMetadataErrorCode.none},
        "TXAsyncMetadata": {"event_code": None},
        "StreamCMD": {"__init__": remember_mode},
    }
    opened = {name: type(name, (getattr(types, name),), fields[name]) for name in fields}
    return SimpleNamespace(**{**vars(types), **opened})
