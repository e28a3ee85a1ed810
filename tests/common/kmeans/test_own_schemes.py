"""A plug-in scheme gets all that a built-in one has."""

import csv
import dataclasses

import numpy as np
import pytest

import airmeans
from common.kmeans.adaptive.scheme import AdaptiveScheme
from common.kmeans.kernels import PointSet
from common.kmeans.paper.scheme import PaperScheme
from common.kmeans.scheme import Holding
from common.plugins.loading import load_plugins
from tests.support.memory_lab import MemoryLab, replayed
from tests.support.plugins import EXAMPLES
from tests.support.programs import airmeans as command

VOTES = EXAMPLES / "own_scheme.py"


@pytest.mark.parametrize(("name", "scheme"), [("paper", PaperScheme), ("adaptive", AdaptiveScheme)])
def test_a_built_in_scheme_gives_its_very_result_through_the_plug_ins_door(name, scheme):
    class Copy(scheme):
        def encode(self, points, sent, round):
            held = PointSet(points, np.zeros(len(points), np.int64))
            sums = held.sums(sent["centroids"], utility=self.needs_utility(sent))
            lit, self.told = self.encode_all(Holding(held, lambda: sums, None), sent, round)
            return lit.summed(self.tones())

        def report(self, points, sent, round):
            return self.told

    airmeans.register_scheme("copy", Copy)
    keys = {"rounds": 25, "network": {"dropout": 0.2}, "data": {"standardize": True}}
    built_in, copy = (airmeans.simulate("bench", scheme=each, **keys) for each in (name, "copy"))
    assert copy.centroids == pytest.approx(built_in.centroids, rel=1e-9)
    assert copy.summary["link_values_per_round"] == built_in.summary["link_values_per_round"]


def test_its_settings_are_typed_stored_and_kept_across_a_resume(tmp_path):
    keys = {"scheme": "Votes", "schemes.votes.repeats": "4", "rounds": 10}
    experiment = airmeans.Experiment("bench", keys, plugins=[VOTES])
    stopped = airmeans.simulate(experiment, out=tmp_path)
    assert stopped.experiment["schemes.votes"] == {"repeats": 4, "first_step": 0.3}
    assert stopped.summary["air_resources_per_round"] == 4 * 6 * 2 * 2
    assert "exact sums" in (tmp_path / "report.html").read_text().lower()
    resumed = airmeans.simulate(out=tmp_path, resume=True, rounds=19)
    assert (resumed.centroids == airmeans.simulate(experiment, rounds=19).centroids).all()
    with pytest.raises(ValueError, match=r"schemes\.votes\.repeats was 4"):
        airmeans.simulate(out=tmp_path, resume=True, schemes={"votes": {"repeats": 5}})


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("schemes.votes.repeat", 4, "Did you mean schemes.votes.repeats"),
        ("schemes.votes.repeats", "many", "must be a whole number"),
        ("schemes.vots.repeats", 4, "Did you mean votes"),
        ("scheme", "papr", "Did you mean paper"),
    ],
)
def test_a_slip_in_its_settings_is_named(key, value, words):
    keys = {"scheme": "votes", key: value}
    with pytest.raises(ValueError, match=words):
        airmeans.simulate(airmeans.Experiment("bench", keys, plugins=[VOTES]))


def test_it_runs_on_radios_and_replays(tmp_path):
    load_plugins([VOTES])
    keys = {"scheme": "votes", "air.preset": "lab", "radio.record": True, "rounds": 40}
    run = MemoryLab("bench", keys).run(tmp_path)
    assert run.inertia < 0.3 * run.rounds["inertia"][0]
    assert (replayed(tmp_path) == run.centroids).all()


def test_a_sweep_compares_it_with_a_built_in_scheme(tmp_path):
    grid = ["--grid=scheme=votes,adaptive", "--grid=schemes.votes.repeats=1,2", "--seeds=1"]
    done = command("sweep", "bench", f"--plugin={VOTES}", *grid, "--workers=1", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "results.csv").open() as file:
        tones = [row["air_resources_per_round"] for row in csv.DictReader(file)]
    assert tones == ["24", "48", "1000", "1000"]


class Fragile(airmeans.Scheme):
    @dataclasses.dataclass
    class Options:
        fault: str = ""

    def tones(self):
        return 2

    def start(self, census, devices):
        self.history = []

    def broadcast(self, round):
        return {"x": np.nan if (self.options.fault, round) == ("broadcast", 3) else 1.0}

    def encode(self, points, sent, round):
        if self.options.fault == "one node" and len(points) == 225:
            raise KeyError("mine")
        return [-1.0 if (self.options.fault, round) == ("energy", 3) else 1.0, 0]

    def update(self, heard):
        self.centroids += np.nan if (self.options.fault, heard.round) == ("NaN", 3) else 1
        assert (self.options.fault, heard.round) != ("raise", 3), "mine"


def fragile(fault, **keys):
    airmeans.register_scheme("fragile", Fragile)
    return airmeans.simulate(
        "bench", scheme="fragile", schemes={"fragile": {"fault": fault}}, **keys
    )


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise", "raised AssertionError: mine"),
        ("NaN", "gave NaN among its centroids"),
        ("broadcast", "'x' with a NaN"),
        ("energy", "5 of 5 nodes failed.*negative energies"),
    ],
)
def test_a_failure_is_named_and_the_last_sound_round_is_kept(tmp_path, fault, words):
    with pytest.raises(airmeans.AirmeansError, match=f"(?=.*scheme 'fragile').*{words}"):
        fragile(fault, out=tmp_path)
    kept = airmeans.load_run(tmp_path)
    assert (kept.summary["status"], kept.summary["rounds"]) == ("stopped", 2)
    assert (kept.centroids == fragile("", rounds=2).centroids).all()
    assert fault != "raise" or ", in update" in (tmp_path / "events.log").read_text()


def test_one_failing_node_is_left_out_and_unkept_state_is_warned_of(caplog):
    assert fragile("one node", rounds=3).rounds["devices"].tolist() == [4, 4, 4]
    assert caplog.text.count("node 'd1' is muted. The scheme 'fragile'") == 1
    assert caplog.text.count("cannot keep self.history") == 1
