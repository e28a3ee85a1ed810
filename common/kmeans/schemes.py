"""The schemes, by name."""

from common.errors import InputError
from common.kmeans.adaptive.scheme import AdaptiveScheme
from common.kmeans.guarded_scheme import GuardedScheme
from common.kmeans.options import options_of, with_options
from common.kmeans.paper.scheme import PaperScheme
from common.kmeans.private.scheme import PrivateScheme
from common.kmeans.scheme import Scheme
from common.kmeans.start import Start
from common.limits import MAX_TONES
from common.plugins.guard import Guard
from common.plugins.registry import Registry
from common.settings.experiment import Settings

SCHEMES: Registry[type[Scheme]] = Registry("scheme")


def register_scheme(name: str, scheme: type[Scheme], *, version: str | None = None) -> None:
    """Make a subclass of `Scheme` available as `scheme: name`."""
    if not (isinstance(scheme, type) and issubclass(scheme, Scheme)):
        raise InputError(
            f"The scheme {name!r} is not a subclass of airmeans.Scheme.",
            'Give the class itself, as in register_scheme("mine", Mine).',
        )
    SCHEMES.add(name, scheme, version)


register_scheme("paper", PaperScheme)
register_scheme("adaptive", AdaptiveScheme)


def with_scheme_defaults(settings: Settings) -> Settings:
    plugin = SCHEMES[settings.scheme]
    if settings.privacy.epsilon:
        _check_private(settings)
    for name in () if plugin.built_in else settings.schemes:
        SCHEMES[name]  # a misspelt name would leave its keys unused
    return plugin.value.with_defaults(with_options(settings, plugin.value.Options))


def _check_private(settings: Settings) -> None:
    for wrong, cause, cure in (
        (
            settings.scheme != "adaptive",
            f"the scheme {settings.scheme!r} adds no noise",
            "Set scheme to adaptive.",
        ),
        (settings.audit, "audit would send exact sums", "Set audit to false."),
        (
            not settings.data.range,
            "the points need public bounds",
            "Give data.range for every feature, as in {x: [0, 100]}.",
        ),
    ):
        if wrong:
            raise InputError(f"privacy.epsilon is set, but {cause}.", cure)


def new_scheme(settings: Settings, clusters: int, features: int, patience_s: float = 0) -> Scheme:
    if settings.privacy.epsilon:
        return PrivateScheme(settings, clusters, features)
    plugin = SCHEMES[settings.scheme]
    guard = Guard(plugin, settings.network.deadline_s, patience_s)
    scheme = guard.call(plugin.value, settings, clusters, features)
    scheme.options = options_of(settings, scheme.Options)
    if not plugin.built_in:
        scheme = GuardedScheme(scheme, guard, settings)
    if scheme.tones() > MAX_TONES:
        raise InputError(
            f"{clusters} clusters of {features} features need {scheme.tones()} tones; "
            f"the limit is {MAX_TONES}.",
            "Lower clusters, numerals.base or numerals.digits.",
        )
    return scheme


def started_scheme(settings: Settings, start: Start) -> Scheme:
    """The server's. `settings` must have been through `with_scheme_defaults`."""
    clusters, features = start.centroids.shape
    scheme = new_scheme(settings, clusters, features, settings.network.patience_s)
    scheme.centroids = start.centroids.copy()
    scheme.start(start.census, start.devices)
    return scheme
