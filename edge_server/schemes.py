"""Choose a scheme's server half by its name."""

from common.experiment import Settings
from common.scheme import ServerHalf
from edge_server.adaptive.server import AdaptiveServer
from edge_server.paper import PaperServer
from edge_server.start import Start


def server_half(settings: Settings, start: Start) -> ServerHalf:
    """`settings` must have been through `with_scheme_defaults`."""
    if settings.scheme == "adaptive":
        return AdaptiveServer(settings, start)
    return PaperServer(settings, start)
