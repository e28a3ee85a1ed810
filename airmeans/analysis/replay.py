"""Decode a recorded run again from its samples, with no radio."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from airmeans.results.run import Run
from airmeans.simulator.link import SimulatedNodes
from common.data.dataset import Dataset
from common.errors import InputError
from common.jobs.file_names import RECORDING
from common.jobs.job import JOBS, Tables
from common.jobs.link import Call
from common.jobs.own_loop import OwnLoop
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings, load_settings
from edge_server.store.air_log import AirLog
from edge_server.store.checkpoint import read_checkpoint
from edge_server.store.recording import RecordedRound, read_round

RECEIVER_KEYS = ("radio.cut_packets", "radio.erase_tones", "radio.periods", "channel.antennas")

OnRound = Callable[[int, RecordedRound, Call | None], None]


def replay(
    run: Run, on_round: OnRound = lambda *_: None, other: Settings | None = None
) -> tuple[Tables, float, float]:
    """The results, their largest difference from the run's, and the size of those."""
    assert run.folder is not None
    if not (recording := run.folder / RECORDING).is_dir():
        raise InputError(f"{run.folder} holds no recording.", "Run with --set radio.record=true.")
    saved = read_checkpoint(run.folder)
    settings = other or saved.settings
    kind = JOBS[saved.job].value if saved.job in JOBS else OwnLoop  # a loop is not run again
    job = kind(settings, None, lambda features: None)
    for round in range(1, run.summary["rounds"] + 1):
        recorded = read_round(recording, round, settings)
        on_round(round, recorded, job.replay(saved.state, recorded.reception, recorded.notes))
    return job.replayed(saved.state)


class Comparison:
    """The run's own detector beside another, on the same samples.

    The nodes answered the run's own broadcasts, so the other detector cannot steer centroids of
    its own. Each is scored by its error on the tones, where the points are at hand.
    """

    def __init__(self, run: Run, changes: Mapping[str, Any], dataset: Dataset | None) -> None:
        assert run.folder is not None
        self._folder, own = run.folder, run.experiment._settings
        self.other = _changed(own, changes) if changes else None
        self._nodes = SimulatedNodes(own, dataset) if dataset and not own.privacy.epsilon else None
        self.air_log = AirLog(ToneGrid(own.radio))
        # By detector, for each round: its error, its SNR in dB, and the share that it erased.
        self.rows: dict[str, list[tuple[float, float, float]]] = {}

    def note(self, round: int, recorded: RecordedRound, call: Call | None) -> None:
        heard, truth = {"as the run had it": recorded.reception}, None
        if self.other:
            recorded = read_round(self._folder / RECORDING, round, self.other, anew=True)
            heard["with the changes"] = recorded.reception
        self.air_log.note(recorded.views)
        if self._nodes and call:
            each = self._nodes.tones_of(recorded.devices, call)
            self.air_log.note_example(round, each, recorded.reception.energy)
            truth = np.sum(list(each.values()), axis=0)
        for name, got in heard.items():
            error = np.nan
            if truth is not None and (size := np.linalg.norm(truth[~got.erased])):
                error = float(np.linalg.norm((got.energy - truth)[~got.erased]) / size)
            snr_db = -10 * np.log10(max(got.noise_power, 1e-30))
            self.rows.setdefault(name, []).append((error, snr_db, float(got.erased.mean())))

    def lines(self) -> Iterator[str]:
        """One for each detector."""
        for name, rows in self.rows.items():
            error, snr_db, erased = np.array(rows).T
            known = error[np.isfinite(error)]
            rms = f"RMS error {np.sqrt(np.mean(known**2)):.3g} of the sum, " if len(known) else ""
            yield (
                f"{name.capitalize()}: {rms}SNR {snr_db.mean():.1f} dB "
                f"(at worst {snr_db.min():.1f}), {erased.mean():.1%} of the tones erased."
            )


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
