"""Radios that many devices share: room for their sum, and what users must know of it."""

import math
from typing import Any

from common.errors import log
from edge_server.link.noise import NoiseMeter
from edge_server.phy.tracking import set_gain, stepped_gain

_SHADOW_DB = 3.0  # of gain, that a node on a moving path keeps in hand


class SharedRadios:
    def __init__(self, noise: NoiseMeter) -> None:
        self._nodes, self._channel = noise.dispatcher.nodes, noise.dispatcher.settings.channel
        self._noise, self._calibration = noise, noise.calibration
        self.shortfall_db, self.shortfall = 0.0, ""  # of a device's SNR; and its cause and cure

    def account(self) -> dict[str, Any]:
        """Empty if each node is one device. Any thread may call this."""
        nodes, model = [x for x in self._nodes.copy().values() if x.data], self._channel.model
        if not any(node.emulates for node in nodes):
            return {}
        devices = sum(len(node.devices) for node in nodes)
        fading = "" if model == "awgn" else f" and {model} fading"
        statement = (
            f"{devices} devices share {len(nodes)} radio{'s' * (len(nodes) > 1)}. Emulated: each "
            f"device's own phases{fading}, and the sum within a node. The air adds up the nodes, "
            "so a node's devices share its clock and its path."
        )
        facts = {"devices": devices, "radios": len(nodes), "emulated_channel": model}
        return {"sharing": facts | {"statement": statement}}

    def back_off(self, backoff_db: float) -> None:
        """All nodes soften their samples, and raise their gains as far as all of them can.

        A lower SNR for all does less harm than a node whose devices count for less.
        """
        calibration, spare_db = self._calibration, {}
        if backoff_db <= calibration.backoff_db:
            return
        log.info("The nodes' samples back off by %g dB, to fit their devices' sum.", backoff_db)
        for name, node in calibration.nodes.items():
            if facts := self._nodes[name].facts:
                at_target_db = node.gain_db - node.power_db + _SHADOW_DB * (not node.is_still)
                spare_db[name] = max(facts.max_gain_db - at_target_db, 0)
        rise_db = self._noise.back_off(backoff_db, min(spare_db.values(), default=math.inf))
        for name, node in calibration.nodes.items():
            node.power_db -= rise_db
            if facts := self._nodes[name].facts:
                set_gain(node, stepped_gain(node.gain_db + rise_db, facts))
        self.shortfall_db = self._channel.snr_db - calibration.snr_db
        if spare_db and 1 < self.shortfall_db < math.inf:
            weakest = min(spare_db, key=spare_db.__getitem__)
            self._warn(weakest, is_at_ceiling=spare_db[weakest] < rise_db + 1)

    def _warn(self, name: str, *, is_at_ceiling: bool) -> None:
        devices = len(self._nodes[name].devices)
        carried = int(devices / 10 ** (self.shortfall_db / 10))  # the load grows with the devices
        cure = "Raise its max_tx_gain_db, or move it closer; or lower" if is_at_ceiling else "Lower"
        self.shortfall = (
            f"At {self._channel.snr_db:g} dB, node {name!r} can carry about {carried} of its "
            f"{devices} devices {'under its gain ceiling' if is_at_ceiling else 'in the converter'}"
            f", so every device is heard at {self._calibration.snr_db:.1f} dB instead. "
            f"{cure} data.devices_per_node or channel.snr_db."
        )
        log.warning("%s", self.shortfall)
