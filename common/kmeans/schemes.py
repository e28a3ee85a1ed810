"""The schemes, by name."""

from typing import cast

from common.errors import InputError
from common.kmeans.adaptive.scheme import AdaptiveScheme
from common.kmeans.guarded_scheme import GuardedScheme
from common.kmeans.paper.scheme import PaperScheme
from common.kmeans.private.scheme import PrivateScheme
from common.kmeans.scheme import BaseScheme, Scheme
from common.kmeans.start import Start
from common.limits import MAX_TONES
from common.plugins.guard import Guard
from common.plugins.options import options_of
from common.plugins.registry import Plugin, Registry
from common.settings.experiment import Settings

SCHEMES: Registry[type[BaseScheme]] = Registry("scheme")
_PRIVATE = "airmeans.private"


def register_scheme(name: str, scheme: type[BaseScheme], *, version: str | None = None) -> None:
    """Make a subclass of `Scheme` available as `scheme: name`."""
    if not (isinstance(scheme, type) and issubclass(scheme, BaseScheme)):
        raise InputError(
            f"The scheme {name!r} is not a subclass of airmeans.Scheme.",
            'Give the class itself, as in register_scheme("mine", Mine).',
        )
    SCHEMES.add(name, scheme, version)


register_scheme("paper", PaperScheme)
register_scheme("adaptive", AdaptiveScheme)
register_scheme(_PRIVATE, PrivateScheme)


def scheme_of(settings: Settings) -> Plugin[type[BaseScheme]]:
    return SCHEMES[_PRIVATE if settings.privacy.epsilon else settings.scheme]


def new_scheme(settings: Settings, clusters: int, features: int) -> BaseScheme:
    plugin = scheme_of(settings)
    guard = Guard(plugin, settings.network)
    scheme = guard.call(plugin.value, settings, clusters, features)
    scheme.options = options_of(settings, "scheme", scheme.Options)
    if not plugin.built_in:
        scheme = GuardedScheme(cast(Scheme, scheme), guard, settings)
    if scheme.tones() > MAX_TONES:
        raise InputError(
            f"{clusters} clusters of {features} features need {scheme.tones()} tones; "
            f"the limit is {MAX_TONES}.",
            "Lower clusters, numerals.base or numerals.digits.",
        )
    return scheme


def started_scheme(settings: Settings, start: Start, release: str = "") -> BaseScheme:
    """The server's. `settings` must have been through the job's `with_defaults`."""
    scheme = new_scheme(settings, *start.centroids.shape)
    scheme.centroids, scheme.release = start.centroids.copy(), release
    scheme.start(start.census, start.devices)
    return scheme
