"""What every backend promises. With `--lab FILE`, the same checks run on that file's radios."""

import contextlib

import pytest

from airmeans.lab.radiotest import PROMISES, Bench, NotChecked
from common.settings.experiment_file import load_settings


@pytest.fixture(
    scope="module",
    params=[
        "loopback",
        pytest.param("virtual-pluto", marks=pytest.mark.pluto),
        pytest.param("virtual-usrp", marks=pytest.mark.usrp),
        pytest.param("lab", marks=pytest.mark.lab),
    ],
)
def bench(request):
    if request.param == "lab":
        settings = load_settings(request.config.getoption("--lab"))
    else:
        radio = {"backend": request.param, "clock_source": "external", "time_source": "external"}
        air = {"preset": "lab", "interferer_probability": 0, "path_loss_spread_db": 10}
        lab = {"radio": radio, "air": air, "nodes": {"a": {}, "b": {}}}
        settings = load_settings(lab, {"channel.antennas": 2})
    with contextlib.ExitStack() as stack:
        yield Bench(settings, stack)


@pytest.mark.parametrize("promise", PROMISES)
def test_a_promise_is_kept(bench, promise):
    try:
        bench.check(promise)  # raises RadioError if it is not
    except NotChecked as reason:
        pytest.skip(f"{reason}: see the file given with --lab")
