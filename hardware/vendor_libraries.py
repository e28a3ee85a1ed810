"""Load libiio, UHD or SoapySDR on demand, and recognise the installs that only look right."""

import contextlib
import functools
import importlib
import io
import platform
import sys
from importlib import metadata
from typing import Any

import numpy as np

from common.errors import RadioError, plain

_PYLIBIIO_CURE = "Run: pip install pyadi-iio 'pylibiio>=0.25,<1'"
_DEBIAN_CURE = (
    "On Debian or Ubuntu, run: sudo apt install {}; /usr/bin/python3 -m venv "
    "--system-site-packages .venv; .venv/bin/pip install {}."
)
_UHD_CURE = _DEBIAN_CURE.format("python3-uhd", "'numpy<2' ")
_SOAPY_CURE = _DEBIAN_CURE.format("--no-install-recommends python3-soapysdr", "")


def installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


@functools.cache
def software_versions() -> str:
    """For a fault report. Call it once the radio is open, so that its library is loaded."""
    packages = ("airmeans", "numpy", "scipy", "pyadi-iio", "pylibiio", "uhd")
    found = {"Python": platform.python_version()} | {x: installed_version(x) for x in packages}
    found["libiio"] = ".".join(map(str, getattr(sys.modules.get("iio"), "version", ())[:2]))
    found["UHD"] = getattr(sys.modules.get("uhd"), "__version__", None)
    return ", ".join([platform.platform(), *(f"{name} {x}" for name, x in found.items() if x)])


def load_iio() -> tuple[Any, Any]:
    """The modules `iio` and `adi`."""
    bindings = installed_version("pylibiio")
    if bindings is not None and not bindings.startswith("0."):
        raise RadioError(
            f"pylibiio {bindings} is installed, which cannot drive libiio 0.x.", _PYLIBIIO_CURE
        )
    try:
        return importlib.import_module("iio"), importlib.import_module("adi")
    except ImportError as error:
        raise RadioError(
            f"pyadi-iio cannot be loaded: {plain(str(error))}.", _PYLIBIIO_CURE
        ) from None
    except (OSError, AttributeError, TypeError):  # how ctypes fails without the C library
        raise RadioError(
            "The C library libiio 0.x is not installed.",
            "On Debian or Ubuntu, run: sudo apt install libiio0",
        ) from None


def load_soapy() -> Any:
    """The module `SoapySDR`."""
    try:
        module = importlib.import_module("SoapySDR")
        module.Device  # noqa: B018 (any folder of that name can be imported)
    except (ImportError, AttributeError) as error:
        cause = f"SoapySDR's Python module cannot be loaded: {plain(str(error))}."
        raise RadioError(cause, _SOAPY_CURE) from None
    return module


def load_uhd() -> Any:
    """The module `uhd`."""
    module, complaints = _import_uhd()
    if "NumPy 1.x" in complaints or "_ARRAY_API" in complaints:
        raise RadioError(
            f"UHD was built for numpy 1, and would crash with numpy {np.__version__}.",
            "Run: pip install 'numpy<2'",
        )
    if module is None:
        reason = plain(complaints.strip().splitlines()[-1])
        raise RadioError(f"UHD's Python module cannot be loaded: {reason}.", _UHD_CURE)
    return module


@functools.cache
def _import_uhd() -> tuple[Any, str]:
    # Under the wrong numpy the import succeeds, and its only sign is printed, once.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            module = importlib.import_module("uhd")
            module.usrp.MultiUSRP  # noqa: B018 (any folder named uhd can be imported)
        except (ImportError, OSError, AttributeError) as error:
            return None, f"{printed.getvalue()}\n{type(error).__name__}: {error}"
    return module, printed.getvalue()
