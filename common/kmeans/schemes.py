"""The schemes, by name."""

from common.errors import InputError
from common.kmeans.adaptive.scheme import AdaptiveScheme
from common.kmeans.paper.scheme import PaperScheme
from common.kmeans.scheme import SumsScheme
from common.kmeans.start import Start
from common.limits import MAX_TONES
from common.settings.experiment import Settings

SCHEMES: dict[str, type[SumsScheme]] = {"paper": PaperScheme, "adaptive": AdaptiveScheme}


def new_scheme(settings: Settings, clusters: int, features: int) -> SumsScheme:
    scheme = SCHEMES[settings.scheme](settings, clusters, features)
    if scheme.tones() > MAX_TONES:
        raise InputError(
            f"{clusters} clusters of {features} features need {scheme.tones()} tones; "
            f"the limit is {MAX_TONES}.",
            "Lower clusters, numerals.base or numerals.digits.",
        )
    return scheme


def started_scheme(settings: Settings, start: Start) -> SumsScheme:
    """The server's. `settings` must have been through the scheme's `with_defaults`."""
    scheme = new_scheme(settings, *start.centroids.shape)
    scheme.centroids = start.centroids.copy()
    scheme.start(start.census, start.devices)
    return scheme
