"""Choose a scheme's server half by its name."""

from common.kmeans.adaptive.server import AdaptiveServer
from common.kmeans.paper.server import PaperServer
from common.kmeans.scheme import ServerHalf
from common.kmeans.start import Start
from common.settings.experiment import Settings


def server_half(settings: Settings, start: Start) -> ServerHalf:
    """`settings` must have been through `with_scheme_defaults`."""
    if settings.scheme == "adaptive":
        return AdaptiveServer(settings, start)
    return PaperServer(settings, start)
