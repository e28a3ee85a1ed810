"""What a node sends in one round for all its devices: on the air, and over the control link."""

from typing import Any

import numpy as np

from common.arrays import Bools, Symbols
from common.errors import PeerError
from common.kmeans.tasks import serves_all_at_once
from common.phy.tone_channel import emulated_sum
from common.phy.tones import LitTones
from common.protocol import messages as m
from common.settings.experiment import ChannelModel
from edge_node.devices import Devices, Turn


class NodeSignal(Turn):
    """Worked out once, however many pages and retakes it is sent in."""

    def __init__(
        self, devices: Devices, request: m.Request, present: Bools, model: ChannelModel
    ) -> None:
        super().__init__(devices, request, self._add)
        self._model, self._v_max = model, tuple[float, ...]()
        self.symbols: Symbols = np.zeros(0, np.complex128)  # by tone
        if self.code and self.code.is_coherent:
            raise PeerError("a coherent encoding")
        self._is_one = len(present) == 1 or serves_all_at_once(request.task.name, devices.settings)
        if self._is_one:
            self._take(0, devices.all_at_once(request, present))
            self.took_part = present.copy()
            self._send_held(1)
        else:
            self.ask_each(present)
        self.set_scale(())

    def is_for(self, request: m.Request, v_max: tuple[float, ...]) -> bool:
        return request == self.request and self._v_max in ((), v_max)

    def set_scale(self, v_max: tuple[float, ...]) -> None:
        """Raises the first device's failure, if none is left."""
        if v_max and self.lacks_scale:
            super().set_scale(v_max)
            self._v_max = v_max
        if not self.took_part.any():
            raise next(iter(self.failed.values()))

    def arrays(self) -> dict[str, Any]:
        """The devices' reports as rows, and their scores added up."""
        told, memories, merged = self.told, self._devices.memories, dict[str, Any]()
        if self._is_one:
            return dict(told[0])
        for name in next(iter(told.values())):
            each = [arrays[name] for arrays in told.values()]
            merged[name] = np.array(each) if name == "report" else sum(each)
        if "inertia" in merged:  # an absent device counts with its last
            for device, arrays in told.items():
                memories[device]["inertia"] = arrays["inertia"]
            merged["inertia"] = sum(memory.get("inertia", 0) for memory in memories.values())
        return merged

    def _add(self, lit: LitTones) -> None:
        devices, round = self._devices, self.request.round
        part = emulated_sum(lit, devices.ids, self._model, devices.settings.seed, round)
        part, self.symbols = sorted((part, self.symbols), key=len)
        self.symbols[: len(part)] += part
