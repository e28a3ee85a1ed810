"""Decode a recorded run again from its samples, with no radio."""

from pathlib import Path

import msgspec

from common.arrays import Floats
from common.errors import InputError
from common.phy.tone_grid import ToneGrid
from edge_server.run import run_folder
from edge_server.run.checkpoint import read_checkpoint
from edge_server.run.recording import read_round
from edge_server.run.update import advance
from edge_server.schemes import server_half


def replay(folder: Path) -> Floats:
    """The final centroids. Of the checkpoint, only the start and the settings are used."""
    if not (folder / run_folder.RECORDING).is_dir():
        raise InputError(f"{folder} holds no recording.", "Run with --set radio.record=true.")
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings = checkpoint.start, checkpoint.settings
    grid, server = ToneGrid(settings.radio), None
    for round in range(1, checkpoint.round + 1):
        outcome, planned_rounds = read_round(folder / run_folder.RECORDING, round, grid)
        if server is None or planned_rounds != settings.rounds:  # it was resumed with more
            settings = msgspec.structs.replace(settings, rounds=planned_rounds)
            earlier, server = server, server_half(settings, start)
            if earlier:
                server.restore(earlier.state())
        advance(server, server.broadcast(round), outcome)
    return (server.centroids if server else start.centroids) * start.scale
