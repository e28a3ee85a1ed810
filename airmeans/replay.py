"""Decode a recorded run again from its samples, with no radio."""

from pathlib import Path

import msgspec
import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.kmeans.scheme import Heard
from common.kmeans.schemes import started_scheme
from common.phy.tone_grid import ToneGrid
from edge_server.run import run_folder
from edge_server.run.checkpoint import read_checkpoint
from edge_server.run.loop import RoundResult, broadcast_of, update
from edge_server.run.recording import read_round


def replay(folder: Path) -> Floats:
    """The final centroids. Of the checkpoint, only the start and the settings are used."""
    if not (folder / run_folder.RECORDING).is_dir():
        raise InputError(f"{folder} holds no recording.", "Run with --set radio.record=true.")
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings = checkpoint.start, checkpoint.settings
    grid, scheme = ToneGrid(settings.radio), None
    for round in range(1, checkpoint.round + 1):
        got, notes = read_round(folder / run_folder.RECORDING, round, grid)
        if scheme is None or notes["planned_rounds"] != settings.rounds:  # resumed with more
            settings = msgspec.structs.replace(settings, rounds=notes["planned_rounds"])
            earlier, scheme = scheme, started_scheme(settings, start)
            if earlier:
                scheme.restore(earlier.state())
        who = notes["devices"], notes["share"], np.array(notes["reports"], dtype=float)
        heard = Heard(round, broadcast_of(scheme, round), got.energy, got.noise_power, *who)
        update(scheme, RoundResult(heard))
    return (scheme.centroids if scheme else start.centroids) * start.scale
