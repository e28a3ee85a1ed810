"""Options and markers for the tests that need a vendor's library, or real radios."""

import functools
import importlib.util
import signal

import pytest

from common.errors import RadioError
from hardware.vendor_libraries import load_iio, load_uhd
from tests.support.fake_kernel import find_iiod
from tests.support.soapy_radios import find_soapy


def find_torch():
    if not importlib.util.find_spec("torch"):
        raise ImportError('needs PyTorch: pip install ".[learn]"')


LOADERS = {
    "pluto": load_iio,
    "iiod": find_iiod,
    "usrp": load_uhd,
    "soapy": find_soapy,
    "torch": find_torch,
}


def pytest_addoption(parser):
    parser.addoption(
        "--lab",
        metavar="FILE",
        help="also test the radios of this lab file; they transmit on its carrier",
    )
    parser.addoption("--slow", action="store_true", help="also run the long tests, as CI does")
    parser.addoption(
        "--require-drivers",
        action="store_true",
        help="fail, rather than skip, each test whose vendor library or PyTorch is missing",
    )


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the programs that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "pluto: needs libiio")
    config.addinivalue_line("markers", "iiod: needs Analog Devices' iiod and a C compiler")
    config.addinivalue_line("markers", "usrp: needs UHD's Python module")
    config.addinivalue_line("markers", "soapy: needs SoapySDR, two of its modules and a C compiler")
    config.addinivalue_line("markers", "torch: needs PyTorch")
    config.addinivalue_line("markers", "slow: takes over 15 s, and runs only with --slow")
    config.addinivalue_line("markers", "lab: needs the radios of a lab file, given with --lab")
    if config.getoption("--lab") and config.getoption("numprocesses", None):
        raise pytest.UsageError("--lab needs the radios to itself: leave out -n.")


@functools.cache
def why_missing(marker):
    try:
        LOADERS[marker]()
    except (RadioError, ImportError) as error:
        return " ".join(str(error).split())
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and not item.config.getoption("--lab"):
        pytest.skip("needs radios: pass --lab FILE")
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("long: pass --slow")
    for marker in LOADERS:
        if item.get_closest_marker(marker) and (reason := why_missing(marker)):
            if item.config.getoption("--require-drivers"):
                pytest.fail(f"--require-drivers: {reason}", pytrace=False)
            pytest.skip(reason)
