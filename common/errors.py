"""Errors that users see. The command line prints them without a traceback."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator

log = logging.getLogger("airmeans")
# For trouble that may soon be over. Any other warning holds for as long as its run.
events = logging.LoggerAdapter(log, {"is_event": True})

_SPELT_SPACE = re.compile(r"\\(xa0|u200[0-9a]|u202f|u3000)")  # harmless, though `repr` spells them
_PACKAGE_OF_MODULE = {"sklearn": "scikit-learn", "yaml": "pyyaml", "zmq": "pyzmq"}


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


class PluginError(AirmeansError):
    """A task, encoding or scheme failed. `detail` and `trace` may quote a node's data."""

    def __init__(self, cause: str, detail: str = "", trace: str = "", cure: str = "") -> None:
        super().__init__(f"{cause}: {detail}." if detail else f"{cause}.", cure)
        self.cause, self.detail, self.trace, self.cure = cause, detail, trace, cure
        self.logged = False
        if trace:
            self.add_note(trace)

    def log(self, lead: str = "", *, with_trace: bool = True) -> None:
        """Only once, whoever catches it first."""
        if not self.logged and (self.trace or lead):
            text = f"{lead}{self}".replace("\n", " ") + (f"\n{self.trace}" if with_trace else "")
            log.warning("%s", text.strip(), extra={"has_trace": True, "is_event": True})
        self.logged = True


def changed_since_start(what: str) -> InputError:
    return InputError(
        f"Cannot resume: {what} has changed since the run began.",
        "Restore it, or start a new run in another folder with --out.",
    )


def missing_package(error: ModuleNotFoundError, purpose: str) -> InputError:
    """For an install that left packages out, as a light node's does. `purpose` is the subject."""
    module = (error.name or str(error)).partition(".")[0]
    package = _PACKAGE_OF_MODULE.get(module, module)
    return InputError(
        f"{purpose} needs the package {package}, which is not installed.",
        f"Add it with: pip install {package}",
    )


def plain(text: str) -> str:
    """Spell out control characters, so that users' text cannot steer a terminal or forge a line."""
    spelt = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return _SPELT_SPACE.sub(lambda space: chr(int(space[1][1:], 16)), spelt)


def log_text(record: logging.LogRecord) -> str:
    """One line. Only a plug-in's traceback may follow, indented so that it forges no entry."""
    text = record.getMessage()
    lines = text.split("\n") if hasattr(record, "has_trace") else [text.replace("\n", " ")]
    return "\n    ".join(map(plain, lines))


@contextlib.contextmanager
def logging_to(
    emit: Callable[[logging.LogRecord], None], level: int = logging.INFO
) -> Iterator[None]:
    """A lost terminal must not end a run, and the next checkpoint reports a full disk."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            with contextlib.suppress(OSError):
                emit(record)

    handler, before = Handler(level), log.level
    log.setLevel(min(log.getEffectiveLevel(), level))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)
