"""What every backend promises. With `--lab FILE`, the same checks run on that file's radios."""

import contextlib

import pytest

from airmeans.lab.radiotest import PROMISES, Bench, NotChecked
from common.errors import RadioError
from common.settings.experiment_file import load_settings
from hardware.air.loopback import LoopbackRadio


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


def check_all_in_a_room(seed):
    lab = {"air": {"preset": "room"}, "seed": seed, "nodes": {"a": {}, "b": {}}}
    with contextlib.ExitStack() as stack:
        bench = Bench(load_settings(lab), stack)
        for promise in PROMISES:
            bench.check(promise)


@pytest.mark.parametrize("seed", range(2))
def test_fading_is_not_blamed_on_a_radio(seed):
    check_all_in_a_room(seed)


def test_fading_does_not_hide_a_radio_that_ignores_the_amplitude(monkeypatch):
    def loop(radio, samples, *rest, real=LoopbackRadio.loop):
        real(radio, samples / abs(samples).max() / 4, *rest)

    monkeypatch.setattr(LoopbackRadio, "loop", loop)
    with pytest.raises(RadioError, match="6 dB less amplitude"):
        check_all_in_a_room(0)
