"""A loop of sums as a job of its own, through the commands."""

import pytest

import airmeans
from airmeans.cli import main
from tests.support.plugins import JOB, TASKS, write_plugin
from tests.support.programs import sets

EXACT = {"job": "average", "channel": {"model": "exact"}}


@pytest.fixture
def plugin(tmp_path):
    return write_plugin(tmp_path / "mine.py", TASKS + JOB)


def test_a_job_gets_its_settings_its_curves_and_a_resume(plugin, tmp_path, capsys):
    command = ["simulate", f"--plugin={plugin}", f"--out={tmp_path / 'run'}"]
    keys = ["--set=job=average", "--set=jobs.average.gain=1e-3"]
    assert main([*command, "bench", *keys, "--set=rounds=4"]) == 0
    assert main([*command, "--resume", "--set=rounds=9"]) == 0
    assert (
        "Finished after 9 rounds of the job 'average' on 5 devices.\nloss: 9\n"
        in capsys.readouterr().out
    )
    run = airmeans.load_run(tmp_path / "run")
    assert run.experiment["jobs.average"] == {"gain": 0.001, "every": 1, "fail_at": 0}
    assert run.rounds["x"].tolist() == airmeans.simulate(run.experiment).rounds["x"].tolist()
    assert (tmp_path / "run" / "report.html").read_text().count("against round") == 2
    assert run._repr_html_().count("<img") == 2
    assert main([*command, "--resume", "--set=jobs.average.gain=2"]) == 2
    assert "jobs.average.gain was 0.001" in capsys.readouterr().err


def test_its_failure_is_named_and_keeps_the_rounds_before_it(plugin, tmp_path):
    keys = {"jobs": {"average": {"fail_at": 3}}, "plugins": [plugin], "out": tmp_path / "run"}
    with pytest.raises(airmeans.AirmeansError, match=r"job 'average'.*the very failure"):
        airmeans.simulate("bench", **EXACT, **keys)
    run = airmeans.load_run(tmp_path / "run")
    assert (run.summary["status"], run.summary["metrics"]["loss"]) == ("stopped", 2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"job": "averages"}, "Did you mean average"),
        ({"jobs": {"averages": {"gain": 2}}}, "Did you mean average"),
        ({"jobs": {"average": {"gains": 2}}}, "Did you mean jobs.average.gain"),
        ({"jobs": {"average": {"gain": "high"}}}, "must be a number"),
        ({"job": "sums", "jobs": {"sums": {"values": 0}}}, "jobs.sums.values cannot be"),
    ],
)
def test_a_wrong_name_or_setting_is_refused(plugin, keys, words):
    with pytest.raises(ValueError, match=words):
        airmeans.simulate("bench", plugins=[plugin], **EXACT | keys)


@pytest.mark.parametrize("loop", [None, lambda air: None])
def test_what_is_no_loop_is_refused(loop):
    with pytest.raises(ValueError, match=r"function of \(air, experiment\)"):
        airmeans.register_job("mine", loop, task="means")


def test_the_advice_after_a_failure_names_the_plugin(plugin, tmp_path, capsys):
    keys = sets(job="average", jobs__average__fail_at=3)
    assert (
        main(["simulate", "bench", f"--plugin={plugin}", f"--out={tmp_path / 'run'}", *keys]) == 1
    )
    assert f"airmeans simulate --plugin={plugin} --resume" in capsys.readouterr().out


def test_known_sums_come_out_whole_without_noise_and_noisy_with_it():
    exact, noisy = (
        airmeans.simulate(job="sums", rounds=30, channel={"model": model}).summary["metrics"]
        for model in ("exact", "selective")
    )
    assert exact == pytest.approx({"rms_error": 0, "gain": 1}, abs=1e-12)
    assert noisy["rms_error"] > 0.5
    assert noisy["gain"] == pytest.approx(1, abs=0.15)
