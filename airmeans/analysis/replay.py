"""Decode a recorded run again from its samples, with no radio."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from airmeans.results.run import Run
from airmeans.simulator.link import SimulatedNodes
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import InputError
from common.kmeans.adaptive.scheme import SURVEY
from common.kmeans.scheme import Heard, Sent
from common.kmeans.schemes import started_scheme
from common.kmeans.tasks import ROUND, request_for
from common.phy.encodings import ENCODINGS
from common.phy.sum_code import SumCode
from common.phy.tone_grid import ToneGrid
from common.protocol.messages import Coding
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from edge_server.run.loop import RoundResult, broadcast_of, update
from edge_server.store import run_folder
from edge_server.store.air_log import AirLog
from edge_server.store.checkpoint import read_checkpoint
from edge_server.store.recording import RecordedRound, read_round
from edge_server.store.resume_rules import flat_settings

RECEIVER_KEYS = ("radio.cut_packets", "radio.erase_tones", "radio.periods", "channel.antennas")

OnRound = Callable[[int, RecordedRound, Sent | None], None]


def replay_sums(
    run: Run, on_round: OnRound = lambda *_: None, other: Settings | None = None
) -> tuple[list[Floats], list[Floats]]:
    """Of an `open_air` run: each round's sum from its samples, and as the run found it."""
    assert run.folder is not None
    settings, folder = other or run.experiment._settings, _recording(run.folder)
    decoded, stored = [], []
    for round in range(1, run.summary["rounds"] + 1):
        recorded = read_round(folder, round, settings)
        coding = msgspec.convert(recorded.notes["coding"], Coding)
        # Any version will do: trying a new decoder on old samples is what a recording is for.
        coding = msgspec.structs.replace(coding, encoding=ENCODINGS[coding.encoding.name].need)
        code = SumCode(coding, settings, settings.network.patience_s)
        decoded.append(code.decode(recorded.reception, recorded.notes["devices"]))
        stored.append(np.array(recorded.notes["total"]))
        on_round(round, recorded, None)
    return decoded, stored


def _recording(folder: Path) -> Path:
    if not (folder / run_folder.RECORDING).is_dir():
        raise InputError(f"{folder} holds no recording.", "Run with --set radio.record=true.")
    return folder / run_folder.RECORDING


def replay(folder: Path, on_round: OnRound = lambda *_: None) -> Floats:
    """The final centroids. Of the checkpoint, only the start and the settings are used."""
    recording = _recording(folder)
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings, scheme = checkpoint.start, checkpoint.settings, None
    for round in range(1, checkpoint.round + 1):
        notes = (recorded := read_round(recording, round, settings)).notes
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
        heard = Heard.of(round, broadcast_of(scheme, round), recorded.reception, *who)
        on_round(round, recorded, heard.sent)
        update(scheme, RoundResult(heard))
    return (scheme.centroids if scheme else start.centroids) * start.scale


class Comparison:
    """The run's own detector beside another, on the same samples.

    The nodes answered the run's own broadcasts, so the other detector cannot steer centroids of
    its own. Each is scored by its error on the tones, where the points are at hand.
    """

    def __init__(self, run: Run, changes: Mapping[str, Any], dataset: Dataset | None) -> None:
        assert run.folder is not None
        self._folder, own = run.folder, run.experiment._settings
        self.other = _changed(own, changes) if changes else None
        self._nodes, self._scale = None, np.ones(0)
        if dataset and not own.privacy.epsilon:
            self._nodes = SimulatedNodes(own, dataset)
            self._scale = read_checkpoint(run.folder / run_folder.CHECKPOINT).start.scale
        self.air_log = AirLog(ToneGrid(own.radio))
        # By detector, for each round: its error, its SNR in dB, and the share that it erased.
        self.rows: dict[str, list[tuple[float, float, float]]] = {}

    def note(self, round: int, recorded: RecordedRound, sent: Sent | None) -> None:
        heard, truth = {"as the run had it": recorded.reception}, None
        if self.other:
            recorded = read_round(self._folder / run_folder.RECORDING, round, self.other, anew=True)
            heard["with the changes"] = recorded.reception
        for view in recorded.views:
            self.air_log.note(view)
        if self._nodes and sent:
            energy, request = (
                recorded.reception.energy,
                request_for(ROUND, round, sent, self._scale),
            )
            each = self._nodes.tones_of(recorded.nodes, request, len(energy))
            self.air_log.note_example(round, each, energy)
            truth = np.sum(list(each.values()), axis=0)
        for name, got in heard.items():
            error = np.nan
            if truth is not None and (size := np.linalg.norm(truth[~got.erased])):
                error = float(np.linalg.norm((got.energy - truth)[~got.erased]) / size)
            snr_db = -10 * np.log10(max(got.noise_power, 1e-30))
            self.rows.setdefault(name, []).append((error, snr_db, float(got.erased.mean())))


def _changed(own: Settings, changes: Mapping[str, Any]) -> Settings:
    other = load_settings(msgspec.to_builtins(own), changes)
    before, after = flat_settings(own), flat_settings(other)
    for key in after:
        if before.get(key) != after[key] and key not in RECEIVER_KEYS:
            raise InputError(
                f"{key} is not the receiver's to change: the samples were made with it.",
                f"Choose among {', '.join(RECEIVER_KEYS)}.",
            )
        if key in RECEIVER_KEYS[2:] and after[key] > before[key]:
            raise InputError(
                f"The recording has {key} = {before[key]}.", "Ask for no more than that."
            )
    return other
