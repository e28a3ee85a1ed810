"""Choose a scheme's device half by its name."""

from common.experiment import Settings
from common.scheme import DeviceHalf
from edge_node.adaptive import AdaptiveDevice
from edge_node.paper import PaperDevice


def device_half(settings: Settings, clusters: int, features: int) -> DeviceHalf:
    if settings.scheme == "adaptive":
        return AdaptiveDevice(settings, clusters, features)
    return PaperDevice(settings, clusters, features)
