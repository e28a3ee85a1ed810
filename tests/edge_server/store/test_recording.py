import json
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from sigmf import sigmffile

from airmeans.cli import main
from common.errors import InputError
from common.protocol import messages as m
from tests.support.memory_lab import MemoryLab, replayed

TAPED = {"air.preset": "lab", "radio.record": True, "rounds": 12}


@pytest.mark.parametrize(
    "keys", [{"scheme": "paper", "radio.framing": "burst"}, {"air.interferer_probability": 0.2}]
)
def test_replay_gives_the_very_centroids(tmp_path, keys):
    run = MemoryLab("bench", TAPED | keys).run(tmp_path)
    assert (replayed(tmp_path) == run.centroids).all()
    for path in (tmp_path / "recording").glob("*.sigmf-meta"):
        sigmffile.fromfile(path).validate()


@pytest.mark.parametrize("symbols", [1, None])
def test_other_tools_can_tell_the_gaps_and_look_up_each_field(tmp_path, symbols):
    keys = {"adaptive.tone_budget": 8000, "clusters": 20, "rounds": 3, "radio.max_symbols": symbols}
    began = datetime.now(UTC)
    MemoryLab("bench", TAPED | keys).run(tmp_path)
    texts = [path.read_text() for path in (tmp_path / "recording").glob("*.sigmf-meta")]
    rounds = [json.loads(text)["captures"] for text in texts]
    assert max(map(len, rounds)) > 1 or not symbols
    for captures in rounds:
        lost = [x["core:global_index"] - x["core:sample_start"] for x in captures]
        assert (np.diff(lost) > 0).all()
        assert (
            abs((datetime.fromisoformat(captures[0]["core:datetime"]) - began).total_seconds())
            < 3600
        )
    extension = (Path(__file__).parents[3] / "docs" / "airmeans.sigmf-ext.md").read_text()
    fields = set(re.findall(r'"airmeans:(\w+)"', "".join(texts)))
    assert fields <= set(re.findall(r"`(\w+)`", extension))


def test_replay_follows_a_frozen_node_and_a_resume_with_more_rounds(tmp_path):
    lab = MemoryLab("bench", TAPED)
    node = lab.nodes["d3"]

    def freeze(reply):
        node.frozen = isinstance(reply, m.Ready) and reply.round == 4
        return reply

    node.tamper = freeze
    assert lab.run(tmp_path).summary["radio"]["pages_with_background_subtracted"] > 0
    run = MemoryLab("bench", TAPED | {"rounds": 20}).run(tmp_path, resume=True)
    assert (replayed(tmp_path) == run.centroids).all()


def test_replay_reads_the_samples_and_notices_damage(tmp_path):
    run = MemoryLab("bench", TAPED | {"rounds": 3}).run(tmp_path)
    data = tmp_path / "recording" / "round-000002.sigmf-data"
    data.write_bytes(bytes(data.stat().st_size))
    with pytest.raises(InputError, match="round-000002 is missing or damaged"):
        replayed(tmp_path)
    meta = json.loads(data.with_suffix(".sigmf-meta").read_text())
    del meta["global"]["core:sha512"]
    data.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    assert (replayed(tmp_path) != run.centroids).any()


def test_replay_compares_detectors_on_one_recording(tmp_path, capsys):
    keys = {"air.wifi_duty": 0.15, "air.wifi_db": 30, "air.interferer_probability": 0}
    MemoryLab("bench", TAPED | keys | {"rounds": 6}).run(tmp_path)
    assert main(["replay", str(tmp_path), "--set=radio.cut_packets=false"]) == 0
    own, uncut = map(float, re.findall(r"SNR (\S+) dB", capsys.readouterr().out))
    assert own > uncut + 6
    assert "radio.cut_packets=false" in (tmp_path / "replay.html").read_text()
    for change, words in (
        ("radio.fft_size=512", "not the receiver's"),
        ("radio.periods=32", "no more"),
    ):
        assert main(["replay", str(tmp_path), "--set", change]) == 2
        assert words in capsys.readouterr().err
