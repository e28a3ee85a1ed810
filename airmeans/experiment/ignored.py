"""Settings that a fidelity or a job cannot honour, so that none is dropped in silence."""

import fnmatch

from msgspec.structs import replace

from airmeans.experiment.defaults import with_air_resolved
from common.errors import log
from common.settings.experiment import KMEANS, LEARN, Air, Settings
from common.settings.experiment_file import flat_settings
from common.wording import listed
from hardware.backends import is_real

_OF_THE_CONTROL_LINK = ("network.bind", "network.keys", "network.insecure")
_OF_RADIOS = ("air.*", "radio.*", "nodes.*.*", "network.join_timeout_s", *_OF_THE_CONTROL_LINK)


def warn_of_ignored(settings: Settings, fidelity: str) -> None:
    # A stored experiment spells out what its preset chose.
    bare = with_air_resolved(replace(settings, air=Air(settings.air.preset)))
    usual = flat_settings(replace(Settings(), air=replace(bare.air, preset="ideal")))
    given = [key for key, value in flat_settings(settings).items() if value != usual.get(key)]
    for why, patterns in _ignored(settings, fidelity).items():
        if keys := [key for pattern in patterns for key in fnmatch.filter(given, pattern)]:
            log.warning("`%s` ignores %s: %s.", fidelity, listed(keys), why)


def _ignored(settings: Settings, fidelity: str) -> dict[str, tuple[str, ...]]:
    """Patterns of keys, by the reason."""
    ignored: dict[str, tuple[str, ...]] = {}
    if settings.job == KMEANS:
        ignored[f"its job is {KMEANS}. Set job to {LEARN}"] = ("learn.*", "data.test_file")
    if fidelity == "simulate":
        why = "it has no radios, and its air is channel.model. Use `testbed` for those"
        return ignored | {why: _OF_RADIOS}
    ignored["on radios the phases are what they are"] = ("channel.phase_error_deg",)
    backends = {settings.radio.backend, *(node.backend for node in settings.nodes.values())}
    if all(map(is_real, filter(None, backends))):
        ignored["the air is real"] = ("air.*",)
    has_echoes = (settings.air.multipath_taps or 1) > 1 or settings.air.delay_spread_s
    is_selective = has_echoes and not is_real(settings.radio.backend)
    is_ignored = {"flat": True, "selective": not is_selective}.get(settings.channel.model)
    if is_ignored and settings.data.devices_per_node == 1:
        ignored["a node's path fades as the air does (see air.preset)"] = ("channel.model",)
    return ignored
