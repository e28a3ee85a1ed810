"""Choose a scheme's device half by its name."""

from common.kmeans.adaptive.device import AdaptiveDevice
from common.kmeans.paper.device import PaperDevice
from common.kmeans.scheme import DeviceHalf
from common.settings.experiment import Settings


def device_half(settings: Settings, clusters: int, features: int) -> DeviceHalf:
    if settings.scheme == "adaptive":
        return AdaptiveDevice(settings, clusters, features)
    return PaperDevice(settings, clusters, features)
