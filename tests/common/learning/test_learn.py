"""Learning, against loops that are written out here, and through every command."""

import numpy as np
import pytest
from scipy.special import softmax

import airmeans
from airmeans.cli import main
from tests.support.programs import Lab, sets
from tests.support.sweeps import sweep, table

RNG = np.random.default_rng(0)
LABELS = RNG.integers(3, size=120)
POINTS = RNG.normal(size=(120, 4)) + 3 * np.eye(4)[LABELS]
DEVICES = np.repeat([0, 1, 2], [10, 30, 80])
DATA = {"points": POINTS, "labels": LABELS, "devices": DEVICES, "test": (POINTS, LABELS)}
EXACT = {"channel": {"model": "exact"}}


def gradient(weights, device):
    x = np.c_[POINTS, np.ones(120)][device == DEVICES]
    return (softmax(x @ weights.T, axis=1) - np.eye(3)[LABELS[device == DEVICES]]).T @ x / len(x)


def joined(run):
    return np.c_[run.weights["weight"], run.weights["bias"]]


def test_fedavg_takes_local_steps_and_weighs_the_devices_by_their_sizes():
    recipe = {"batch_size": 120, "local_steps": 3, "learning_rate": 0.3, "decay": 0.5}
    run, weights = airmeans.learn(rounds=4, learn=recipe, **DATA, **EXACT), np.zeros((3, 5))
    for round in range(1, 5):
        each = [weights] * 3
        for _ in range(3):
            each = [w - 0.3 / round**0.5 * gradient(w, device) for device, w in enumerate(each)]
        weights = np.average(each, axis=0, weights=[10, 30, 80])
    assert joined(run) == pytest.approx(weights, abs=1e-12)
    right = (np.c_[POINTS, np.ones(120)] @ weights.T).argmax(axis=1) == LABELS
    assert run.rounds["accuracy"][-1] == right.mean()


def test_an_absent_device_leaves_the_average_of_the_others():
    keys = {"network": {"dropout": 0.6, "quorum": 0.1}, "learn": {"batch_size": 120}, "rounds": 1}
    runs = [airmeans.learn(seed=seed, **keys, **DATA, **EXACT) for seed in range(8)]
    alone = [joined(run) for run in runs if run.rounds["devices"][0] == 1]
    steps = [-0.1 * gradient(np.zeros((3, 5)), device) for device in range(3)]
    assert alone
    assert all(any(np.allclose(found, step) for step in steps) for found in alone)


@pytest.mark.parametrize("least", [0, 0.2])
def test_a_vote_steps_by_the_majority_of_those_that_do_not_abstain(least):
    recipe = {"method": "vote", "batch_size": 120, "learning_rate": 0.01, "abstain_below": least}
    run, weights = airmeans.learn(rounds=5, learn=recipe, **DATA, **EXACT), np.zeros((3, 5))
    for _ in range(5):
        each = np.array([gradient(weights, device) for device in range(3)])
        weights -= 0.01 * np.sign((np.sign(each) * (abs(each) >= least)).sum(axis=0))
    assert joined(run) == pytest.approx(weights, abs=1e-12)


@pytest.mark.parametrize("encoding", ["two-tone", "dither", "inversion", "vote", "obda"])
def test_the_digits_are_learnt_at_0_db_with_no_scale_given(encoding):
    keys = {"learn": {"encoding": encoding}, "channel": {"model": "selective", "snr_db": 0}}
    run = airmeans.learn("digits", rounds=40, **keys)
    assert run.rounds["accuracy"][-1] > 0.85
    assert np.isnan(run.rounds["accuracy"][2])
    assert not run.rounds["clipped"].any()


def test_a_dirichlet_split_is_as_skewed_as_its_alpha_says():
    """A device's share of a class is Beta(α, 9α), whose variance is 0.09 / (10α + 1)."""
    labels = np.arange(20_000) % 100
    for alpha in (0.1, 10):
        data = {"devices": 10, "split": "dirichlet", "alpha": alpha}
        dealt = airmeans.learn(points=labels[:, None] / 99, labels=labels, data=data, rounds=1)
        shares = np.bincount(100 * dealt._dataset.device + labels, minlength=1000) / 200
        assert shares.var() == pytest.approx(0.09 / (10 * alpha + 1), rel=0.2)


def test_a_resumed_run_equals_an_unbroken_one_and_has_its_report(tmp_path):
    assert main(["simulate", "digits", "--set=rounds=5", f"--out={tmp_path}"]) == 0
    resumed = airmeans.learn(out=tmp_path, resume=True, rounds=9)
    assert (joined(resumed) == joined(airmeans.learn("digits", rounds=9))).all()
    assert resumed.rounds["round"].tolist() == [*range(1, 10)]
    assert "accuracy against round" in (tmp_path / "report.html").read_text()


def test_shared_radios_learn_from_images_and_their_recording_replays(tmp_path):
    names = np.array(["cat", "=dog", "東京"])[LABELS]
    data = {"points": POINTS.reshape(-1, 2, 2), "labels": names, "test": (POINTS, names)}
    keys = {"data": {"devices": 6, "devices_per_node": 3}, "radio": {"record": True}}
    keys |= {"rounds": 8, "learn": {"repeats": 10}, "air": {"preset": "lab"}}
    run = airmeans.learn(fidelity="testbed", out=tmp_path, **data, **keys)
    assert run.summary["classes"] == ["=dog", "cat", "東京"]
    assert (run.summary["devices"], run.summary["points"]) == (6, 120)
    assert run.rounds["accuracy"][-1] > 0.9
    assert main(["replay", str(tmp_path)]) == 0


def test_a_server_learns_from_nodes_with_files_of_their_own(tmp_path):
    for name, rows in (("a", LABELS < 2), ("b", LABELS > 0), ("test", LABELS >= 0)):
        cells, header = np.c_[LABELS, POINTS][rows], "kind,w,x,y,z"
        np.savetxt(tmp_path / f"{name}.csv", cells, "%g", ",", header=header, comments="")
    keys = sets(job="learn", rounds=10, data__label_column="kind", learn__repeats=10)
    keys += sets(data__test_file=tmp_path / "test.csv")
    with Lab() as lab:
        lab.start_air()
        server = lab.start_server("--devices=2", "--standardize", *keys, "--out", tmp_path / "run")
        nodes = [lab.start_node("--name", n, "--data", tmp_path / f"{n}.csv") for n in "ab"]
        assert [program.wait() for program in (server, *nodes)] == [0, 0, 0], server.output
    run = airmeans.load_run(tmp_path / "run")
    assert run.weights["weight"].shape == (3, 4)
    assert run.rounds["accuracy"][-1] > 0.9


def test_a_phase_error_spoils_only_the_coherent_sum(tmp_path):
    grid = ["--grid=channel.phase_error_deg=0,300", "--grid=learn.encoding=two-tone,inversion"]
    assert sweep("digits", "--set=rounds=8", *grid, "--seeds=1", "--out", tmp_path) == 0
    two_tone, inversion, two_tone_turned, turned = (float(x["accuracy"]) for x in table(tmp_path))
    assert two_tone == two_tone_turned
    assert turned < 0.5 < 0.8 < min(inversion, two_tone)
    assert (tmp_path / "final.png").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"labels": None}, "no labels|label_column"),
        ({"labels": LABELS[1:]}, r"labels has shape \(119,\)"),
        ({"test": POINTS}, "test is not a pair"),
        ({"test": (POINTS[:, :3], LABELS)}, "3 features are not the data's 4"),
        ({"model": "mlp"}, 'no model "mlp"'),
        ({"model": len}, "register_model"),
        ({"learn": {"method": "fedavg", "encoding": "vote"}}, "Set learn.method to vote"),
        ({"learn": {"method": "vote", "local_steps": 2}}, "one batch's gradient"),
        ({"learn": {"encoding": "obda"}, "fidelity": "testbed"}, "stock radios cannot"),
        ({"privacy": {"epsilon": 1}}, "privacy.epsilon"),
        ({"points": POINTS * 1e40}, "diverged"),
    ],
)
def test_what_cannot_be_learnt_is_refused_with_its_cause(keys, words):
    with pytest.raises(airmeans.AirmeansError, match=words):
        airmeans.learn(rounds=2, **DATA | keys)
