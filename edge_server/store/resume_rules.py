"""When a run may be carried on: with the same command and the same computation."""

from pathlib import Path

from common.errors import InputError, changed_since_start
from common.jobs.job import Job
from common.settings.experiment_file import INPUT_KEYS, flat_settings
from edge_server.store.checkpoint import Checkpoint

# These say how long to run, where things are and what the bench needs, not what is computed.
# Digests check the files.
_MAY_CHANGE = ("rounds", "radio.lead_s", "radio.max_symbols", *INPUT_KEYS)
_MAY_CHANGE_ON_ANY_RADIO = (".address", ".max_tx_gain_db")
_FOUND_FROM_DATA = ("clusters", "data.columns", "adaptive.tone_budget")


def check_job(path: Path, checkpoint: Checkpoint | None, job: str) -> None:
    if checkpoint and checkpoint.job != job:
        raise InputError(
            f"{path} holds a run of {checkpoint.job}, not of {job}.",
            "Resume it with the command or the script that began it.",
        )


def check_resumable(path: Path, checkpoint: Checkpoint, job: Job, fidelity: str) -> None:
    settings = job.settings
    check_job(path, checkpoint, job.name)
    if checkpoint.fidelity != fidelity:
        raise InputError(
            f"{path} was made by `airmeans {checkpoint.fidelity}`, not `{fidelity}`.",
            "Resume it with the same command.",
        )
    if job.stops_at_rounds and settings.rounds < checkpoint.round:
        raise InputError(
            f"rounds is {settings.rounds}, but {path} already has {checkpoint.round}.",
            "Raise rounds, or choose another folder with --out.",
        )
    before, now = flat_settings(checkpoint.settings), flat_settings(settings)
    for key in sorted(before | now):
        free = key in _MAY_CHANGE or key.endswith(_MAY_CHANGE_ON_ANY_RADIO)
        if key.startswith("network.") and key != "network.dropout":
            free = key != "network.quorum" or fidelity != "simulate"
        if key.partition(".")[0] == "nodes":  # they may come and go; digests check their data
            free = free or fidelity == "server"
        unsaid = key in _FOUND_FROM_DATA and now[key] is None
        if not (free or unsaid) and before.get(key) != now.get(key):
            raise InputError(
                f"Cannot resume {path}: {key} was {before.get(key)!r}, not {now.get(key)!r}.",
                "Set it back, or start a new run in another folder with --out.",
            )
    if job.dataset and not checkpoint.is_made_from(job.dataset):
        raise changed_since_start("the data")
