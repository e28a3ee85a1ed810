"""Errors that users see. The command line prints them without a traceback."""


class AirmeansError(Exception):
    """A failure with a known cause. The first line names the cause, the second the cure."""

    def __init__(self, cause: str, cure: str = "") -> None:
        super().__init__(f"{cause}\n{cure}" if cure else cause)


class InputError(AirmeansError, ValueError):
    """A file, setting or argument cannot be used."""


class RadioError(AirmeansError):
    """A radio, or its library, failed or was asked for something it must not do."""


class PeerError(AirmeansError):
    """The other end of a link misbehaved, refused us, or is gone."""


def changed_since_start(what: str) -> InputError:
    return InputError(
        f"Cannot resume: {what} has changed since the run began.",
        "Restore it, or start a new run in another folder with --out.",
    )


def plain(text: str) -> str:
    """Spell out control characters, so that users' text cannot steer a terminal or forge a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
