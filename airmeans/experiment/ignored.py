"""Settings that a fidelity cannot honour, so that changing it alone changes nothing in silence."""

from msgspec.structs import replace

from airmeans.experiment.defaults import with_air_resolved
from common.errors import log
from common.settings.experiment import Air, Settings
from common.settings.experiment_file import flat_settings
from common.wording import listed
from hardware.backends import is_real

_OF_THE_CONTROL_LINK = ("bind", "keys", "insecure", "join_timeout_s")


def warn_of_ignored(settings: Settings, fidelity: str) -> None:
    # A stored experiment spells out what its preset chose.
    bare = with_air_resolved(replace(settings, air=Air(settings.air.preset)))
    usual = flat_settings(replace(Settings(), air=replace(bare.air, preset="ideal")))
    given = [key for key, value in flat_settings(settings).items() if value != usual.get(key)]
    channel, ignored = settings.channel, {}
    network = tuple(f"network.{key}" for key in _OF_THE_CONTROL_LINK)
    backends = {settings.radio.backend, *(node.backend for node in settings.nodes.values())}
    if fidelity == "simulate":
        why = "it has no radios, and its air is channel.model. Use `testbed` for those"
        ignored[why] = [key for key in given if key.startswith(("air.", "radio.", *network))]
    else:
        why = "on radios the phases are what they are"
        ignored[why] = [key for key in given if key == "channel.phase_error_deg"]
        if all(map(is_real, filter(None, backends))):
            ignored["the air is real"] = [key for key in given if key.startswith("air.")]
        is_faded = channel.model == "selective" and (settings.air.multipath_taps or 1) > 1
        is_faded = (is_faded and not is_real(settings.radio.backend)) or channel.model == "awgn"
        if settings.data.devices_per_node == 1 and not (is_faded or channel.is_exact):
            ignored["a node's path fades as the air does (see air.preset)"] = ["channel.model"]
    for why, keys in ignored.items():
        if keys:
            log.warning("`%s` ignores %s: %s.", fidelity, listed(keys), why)
