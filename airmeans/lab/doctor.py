"""Check the libraries, and the radios that the user names. No samples are ever sent."""

import contextlib
import platform
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import zmq

from common.errors import InputError, RadioError
from common.settings.experiment import RadioSettings, Settings
from hardware.backends import AIR_BACKENDS, hosted, is_real, open_radio
from hardware.guard import GuardedRadio
from hardware.radio import RadioChoice
from hardware.vendor_libraries import installed_version, load_iio, load_soapy, load_uhd

_LISTENING_HZ = 915e6  # where no carrier is named
_CAPTURE_SAMPLES = 16384


@dataclass(frozen=True)
class Remark:
    status: Literal["ok", "note", "fail"]
    subject: str
    text: str  # unless all is well, a second line gives the cure


def examine(choices: list[RadioChoice], settings: Settings) -> Generator[Remark, None, None]:
    """A library that is missing or broken fails only if one of `choices` needs it."""
    versions = f"{platform.python_version()}, numpy {np.__version__}, ZeroMQ {zmq.zmq_version()}"
    yield Remark("ok", "Python", versions)
    unusable = set()
    for kind, subject, describe in _LIBRARIES:
        try:
            yield Remark("ok", subject, describe())
        except RadioError as error:
            unusable.add(kind)
            if any(choice.backend.removeprefix("virtual-") == kind for choice in choices):
                yield Remark("fail", subject, str(error))
            else:
                yield Remark("note", subject, f"Only {kind} backends need this. {error}")
    owners: dict[str, str] = {}
    for choice in choices:
        if choice.backend == "loopback" or (choice.backend in AIR_BACKENDS and choice.address):
            yield Remark("note", choice.name, "It is a part of the simulated air, and not checked.")
        elif choice.backend.removeprefix("virtual-") not in unusable:
            try:
                with _listening(choice, settings) as radio:
                    if len(choices) > 1:  # a lone radio may be meant for either role
                        radio.require_role(transmits=choice.transmits)
                    yield from _examine_radio(radio, choice.name, settings.radio, owners)
            except (InputError, RadioError) as error:
                yield Remark("fail", choice.name, str(error))


@contextlib.contextmanager
def _listening(choice: RadioChoice, settings: Settings) -> Iterator[GuardedRadio]:
    """A virtual radio without an address is made for the purpose, in an air of its own."""
    with contextlib.ExitStack() as stack:
        choice, air = replace(choice, transmits=False), None
        if not (is_real(choice.backend) or choice.address):
            from airmeans.experiment.defaults import with_air_resolved  # a light node lacks these
            from hardware.air.simulated_air import SimulatedAir

            air = SimulatedAir(with_air_resolved(settings).air, settings.seed, settings.radio)
            choice = hosted(choice, air, stack)
        yield stack.enter_context(contextlib.closing(open_radio(choice, air)))


def _describe_iio() -> str:
    major, minor, _ = load_iio()[0].version
    packages = (f"{name} {installed_version(name) or '?'}" for name in ("pylibiio", "pyadi-iio"))
    return f"{major}.{minor}, {', '.join(packages)}"


def _describe_uhd() -> str:
    uhd = load_uhd()
    version = getattr(uhd, "__version__", None) or installed_version("uhd")
    return f"{version or 'loaded'}, and fits numpy {np.__version__}"


_LIBRARIES: list[tuple[str, str, Callable[[], str]]] = [
    ("pluto", "libiio", _describe_iio),
    ("usrp", "UHD", _describe_uhd),
    ("soapy", "SoapySDR", lambda: str(load_soapy().getLibVersion())),
]


def _examine_radio(
    radio: GuardedRadio, name: str, settings: RadioSettings, owners: dict[str, str]
) -> Iterator[Remark]:
    """`owners` holds the name that each serial number has had so far."""
    info = radio.tune(settings.carrier_hz or _LISTENING_HZ, settings.sample_rate_hz)
    if info.serial in owners:
        raise RadioError(
            f"This is the same radio as {owners[info.serial]} (serial {info.serial}).",
            "Give each radio its own address.",
        )
    owners[info.serial] = name
    (tx_low, tx_high), (rx_low, rx_high) = info.tx_gains_db, info.rx_gains_db
    tuning = f"{info.carrier_hz / 1e6:.3f} MHz, {info.sample_rate_hz / 1e6:.6g} MS/s"
    sends = f"transmit gain {tx_low:g} to {tx_high:g} dB" if radio.transmits else "only receives"
    hears = "" if radio.receives else ", only transmits"
    yield Remark("ok", name, f"serial {info.serial}, {tuning}, {sends}{hears}")
    if abs(info.sample_rate_hz / settings.sample_rate_hz - 1) > 1e-5:
        raise RadioError(
            f"It cannot sample at {settings.sample_rate_hz:.0f} Hz.",
            f"Set radio.sample_rate_hz to {info.sample_rate_hz:.0f}.",
        )
    if radio.receives:
        yield from _examine_receiver(radio, name, round(rx_low + 0.75 * (rx_high - rx_low)))
    if info.timing == "pps":
        radio.wait_for_pps()
        yield Remark("ok", name, "sees the pulse per second")
    elif settings.framing == "burst" and info.timing == "none":
        raise RadioError(
            "It cannot start on time, which the burst framing needs.",
            "Set radio.framing to cyclic, or use USRPs with radio.time_source external or gpsdo.",
        )


def _examine_receiver(radio: GuardedRadio, name: str, gain_db: float) -> Iterator[Remark]:
    first, second = (radio.capture(_CAPTURE_SAMPLES, gain_db) for _ in range(2))
    if faults := sorted({*first.faults, *second.faults}):
        raise RadioError(
            f"Its captures are faulty: {', '.join(faults)}.",
            "Try another cable or port without a hub, or lower radio.sample_rate_hz.",
        )
    pairs = list(zip(np.atleast_2d(first.samples), np.atleast_2d(second.samples), strict=True))
    for number, (before, samples) in enumerate(pairs, 1):
        label = f"antenna {number}: " * (len(pairs) > 1)
        level_dbfs = 10 * np.log10(np.var(samples) + 1e-15)
        heard = f"{label}hears {level_dbfs:.0f} dBFS at {gain_db:g} dB of gain"
        if np.array_equal(before, samples):
            cause = "Two captures are the same, without even noise: the receiver is off or stuck."
            yield Remark("fail", name, f"{label}{cause}\nReplug the radio.")
        elif np.abs(samples.view(np.float32)).max() > 0.99:
            cure = "Mute any radio that was left on, or choose a quieter carrier."
            yield Remark("note", name, f"{heard}, and clips: something is transmitting.\n{cure}")
        else:
            yield Remark("ok", name, heard)
