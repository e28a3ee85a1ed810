"""Decode a recorded run again from its samples, with no radio."""

from pathlib import Path

import msgspec
import numpy as np

from airmeans.run import Run
from common.arrays import Floats
from common.errors import InputError
from common.kmeans.adaptive.scheme import SURVEY
from common.kmeans.scheme import Heard
from common.kmeans.schemes import started_scheme
from common.phy.encodings import ENCODINGS
from common.phy.sum_code import SumCode
from common.phy.tone_grid import ToneGrid
from common.protocol.messages import Coding
from edge_server.run import run_folder
from edge_server.run.checkpoint import read_checkpoint
from edge_server.run.loop import RoundResult, broadcast_of, update
from edge_server.run.recording import read_round


def replay_sums(run: Run) -> tuple[list[Floats], list[Floats]]:
    """Of an `open_air` run: each round's sum from its samples, and as the run found it."""
    assert run.folder is not None
    settings, folder, decoded, stored = run.experiment._settings, _recording(run.folder), [], []
    for round in range(1, run.summary["rounds"] + 1):
        heard, notes = read_round(folder, round, ToneGrid(settings.radio))
        coding = msgspec.convert(notes["coding"], Coding)
        # Any version will do: trying a new decoder on old samples is what a recording is for.
        coding = msgspec.structs.replace(coding, encoding=ENCODINGS[coding.encoding.name].need)
        code = SumCode(coding, settings, settings.network.patience_s)
        decoded.append(code.decode(heard, notes["devices"]))
        stored.append(np.array(notes["total"]))
    return decoded, stored


def _recording(folder: Path) -> Path:
    if not (folder / run_folder.RECORDING).is_dir():
        raise InputError(f"{folder} holds no recording.", "Run with --set radio.record=true.")
    return folder / run_folder.RECORDING


def replay(folder: Path) -> Floats:
    """The final centroids. Of the checkpoint, only the start and the settings are used."""
    recording = _recording(folder)
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings = checkpoint.start, checkpoint.settings
    grid, scheme = ToneGrid(settings.radio), None
    for round in range(1, checkpoint.round + 1):
        got, notes = read_round(recording, round, grid)
        if scheme is None or notes["planned_rounds"] != settings.rounds:  # resumed with more
            settings = msgspec.structs.replace(settings, rounds=notes["planned_rounds"])
            earlier, scheme = scheme, started_scheme(settings, start)
            if earlier:
                scheme.restore(earlier.state())
            elif notes["format_version"] == 1:  # that release began without a survey
                scheme.restore(
                    {k: x for k, x in scheme.state().items() if not k.startswith(SURVEY)}
                )
        who = notes["devices"], notes["share"], np.array(notes["reports"], dtype=float)
        heard = Heard.of(round, broadcast_of(scheme, round), got, *who)
        update(scheme, RoundResult(heard))
    return (scheme.centroids if scheme else start.centroids) * start.scale
