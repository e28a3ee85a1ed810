import numpy as np
import pytest
from sigmf import sigmffile

import airmeans
from edge_server.link.linktest import run_linktest
from edge_server.phy.calibration import read_calibration
from hardware.air.neighbours import noise_power
from hardware.air.processes import white_noise
from hardware.radio import Capture
from tests.support.memory_lab import MemoryLab, replayed

TWO = {"air.preset": "lab", "channel.antennas": 2}


def alter_second(lab, alter):
    capture = lab.server_radio.capture

    def altered(count, gain_db, time_s=None):
        samples = capture(count, gain_db, time_s).samples
        return Capture(np.array([samples[0], alter(samples[1], gain_db)]))

    lab.server_radio.capture = altered


def squared_error(lab):
    with lab.link() as link:
        result = run_linktest(link, 40, 200, "two-tone").result
    assert result["passed"], result["causes"]
    return result["rms_error"] ** 2


@pytest.mark.parametrize("antennas", [2, 8])
def test_antennas_divide_the_squared_error_of_selective_fading(antennas):
    values = np.random.default_rng(0).uniform(-1, 1, (10, 5000))
    keys = {"channel": "selective", "encoding": "two-tone"}
    errors = [
        airmeans.air_sum(values, antennas=n, **keys) - values.sum(axis=0) for n in (1, antennas)
    ]
    assert np.mean(errors[1] ** 2) / np.mean(errors[0] ** 2) == pytest.approx(
        1 / antennas, rel=0.15
    )


def test_antennas_average_flat_fades_out():
    total = airmeans.air_sum([[1.0] * 4], channel="flat", encoding="two-tone", antennas=400)
    np.testing.assert_allclose(total, 1, atol=0.15)


@pytest.mark.parametrize("gain", [1, 0.4])
def test_a_second_antenna_halves_the_error_on_radios_whatever_its_gain(gain):
    two = MemoryLab("bench", TWO)
    alter_second(two, lambda samples, gain_db: gain * samples)
    assert squared_error(two) < 0.6 * squared_error(MemoryLab("bench", {"air.preset": "lab"}))


@pytest.mark.parametrize(("noise", "from_round"), [(0, 0), (1, 0), (1, 5)])
def test_a_dead_antenna_is_named_and_left_out_and_the_recording_keeps_it(
    tmp_path, noise, from_round
):
    lab = MemoryLab("bench", TWO | {"rounds": 15, "radio.record": True})
    rng = np.random.default_rng(0)

    def unplug():
        alter_second(
            lab, lambda x, gain_db: white_noise(rng, len(x), noise * noise_power(2e6, gain_db))
        )

    from_round or unplug()
    run = lab.run(tmp_path, lambda round: round == from_round and unplug())
    assert "antenna 2 hears no node" in (tmp_path / "events.log").read_text()
    assert run.summary["radio"]["antennas"] == 1
    calibration = read_calibration(tmp_path / "calibration.json")
    for name in lab.nodes:
        over_noise = 10 ** (lab.true_errors(name, calibration)[1] / 10) * calibration.unit_energy
        assert over_noise / noise_power(lab.grid.spacing_hz) == pytest.approx(100, rel=0.25)
    assert (replayed(tmp_path) == run.centroids).all()
    recording = sigmffile.fromfile(tmp_path / "recording" / "round-000015.sigmf-meta")
    recording.validate()
    assert recording.read_samples().shape[1] == 2
