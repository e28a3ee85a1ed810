"""How wrong each preset of the simulated air is. docs/room.md gives each figure's source."""

from typing import Any

from common.phy.tone_grid import SIMULATED_CARRIER_HZ
from common.settings.experiment import Air, ChannelModel, filled

_IDEAL = {
    "random_start": False,
    "timing_error_samples": 16,
    "crystal_ppm": 0.0,
    "drift_ppm_per_capture": 0.0,
    "path_loss_db": 20.0,
    "path_loss_spread_db": 0.0,
    "dc_offset": 0.0,
    "iq_imbalance": 0.0,
    "converter_bits": 0,
    "interferer_probability": 0.0,
}
_LAB = _IDEAL | {
    "random_start": True,
    "crystal_ppm": 25.0,
    "drift_ppm_per_capture": 0.005,
    "path_loss_spread_db": 30.0,
    "dc_offset": 0.005,
    "iq_imbalance": 0.015,
    "converter_bits": 12,
    "interferer_probability": 0.02,
}
_MOVING = {"rician_k_db": 6.0, "doppler_hz": 4.0, "delay_spread_s": 50e-9}
_SPURS = {"spurs": 6, "spur_db": 25.0}
_WIFI = {"wifi_duty": 0.15, "wifi_db": 30.0}
_LORA = {"lora_duty": 0.15, "lora_db": 30.0}
_ROOM = (_LAB | _MOVING | _SPURS) | {
    "shadowing_db": 3.0,
    "phase_noise_deg": 1.0,
    "warm_up_ppm": 2.0,
    "random_walk_ppm": 0.05,
    "compression_db": 1.0,
    "gain_error_db": 0.5,
    # Radios draw 0.3 to 1 of these, which makes -35, -32 and -35 dB on average.
    "iq_imbalance": 0.027,
    "lo_leak": 0.039,
    "dc_offset": 0.027,
    "interferer_probability": 0.0,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "ideal": _IDEAL,
    "lab": _LAB,
    "room": _ROOM,
    "busy": _ROOM | {"stray_carrier_db": 35.0},
}


def with_air_defaults(air: Air, model: ChannelModel, carrier_hz: float | None = None) -> Air:
    """An effect that the preset lacks stays unset."""
    multipath = air.preset == "lab" or (air.preset == "ideal" and model == "selective")
    if air.preset == "busy":
        air = filled(air, **(_LORA if (carrier_hz or SIMULATED_CARRIER_HZ) < 1e9 else _WIFI))
    return filled(air, multipath_taps=8 if multipath else 1, **_PRESETS[air.preset])


def with_whole_effects(air: Air) -> Air:
    """One key is enough to switch on an effect that has several."""
    for effect in (_MOVING, _SPURS, _WIFI, _LORA):
        if any(getattr(air, key) is not None for key in effect):
            air = filled(air, **effect)
    return filled(air, interference_db=30.0)
