"""What releases 0.1 and 0.2 stored of a run, as the fields of today's checkpoint."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.jobs import file_names as names
from common.jobs.job import JobState
from common.kmeans.schemes import started_scheme
from common.kmeans.start import Start, census_numbers
from common.settings.experiment import KMEANS
from common.settings.experiment_file import load_settings
from common.storage import under
from common.wording import quietly
from edge_server.store.round_table import rows_up_to

_FAULTS = ("short", "clipped", "stale", "missing", "drifted", "jammed", "underflow")


def of_header(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 were k-means's alone, and kept their totals and digests under phrases."""
    digests, tallies, rounds = header["digests"], header["tallies"], header["round"]
    settings = load_settings(header["settings"])
    facts = {key: header[key] for key in ("features", "devices", "points")}
    if "tones" not in tallies:  # version 1, whose schemes are all built in
        start = Start.of(JobState(facts, arrays))
        with quietly():
            scheme = started_scheme(settings, start, "0.1")
        sent = {"centroids": scheme.centroids, **scheme.broadcast(1)}
        told = census_numbers(settings, start.devices, len(start.features))
        told += start.devices * rounds * scheme.reported()
        tallies |= {"tones": scheme.tones(), "all numbers on the control link": told}
        tallies["all numbers broadcast"] = rounds * sum(map(np.size, sent.values()))
    facts |= {"init": digests["init"]} if "init" in digests else {}
    facts["node_inertias"] = under("the latest inertia of node ", tallies)
    facts["air_resources_per_round"] = tones = int(tallies["tones"])
    tally = tallies | {
        "payload": tones * rounds,
        "link_numbers": tallies["all numbers on the control link"],
        "broadcast_numbers": tallies["all numbers broadcast"],
        "air_resources": tallies.get("all resources on the air"),
        "all_airtime_s": tallies.get("all airtime"),
        "retakes": {fault: tallies.get(fault, 0) for fault in _FAULTS},
    }
    nodes = {
        name: {
            "digest": digest,
            "points": int(tallies[f"the points of node {name}"]),
            "skipped_rows": int(tallies.get(f"the skipped rows of node {name}", 0)),
        }
        for name, digest in under("the data of node ", digests).items()
    }
    version, series = digests.get("the version of the scheme"), digests.get("the series")
    return header | {
        "settings": settings,
        "job": KMEANS,
        "state": {"facts": facts},
        "curves": ["inertia"],
        "tally": tally,
        "needs": [{"kind": "scheme", "name": settings.scheme, "version": version}] * bool(version),
        "data_digest": digests.get("the data", ""),
        "nodes": nodes,
        "series": series and int(series),
    }


def of_task_folder(folder: Path) -> dict[str, Any]:
    """In release 0.2, `open_air` wrote no checkpoint: its summary confirmed the rounds."""
    summary = json.loads((folder / names.SUMMARY).read_bytes())
    if "task" not in summary or "job" in summary:
        raise InputError(f"{folder} has lost its {names.CHECKPOINT}.", "Restore it.")
    radio, rounds = summary.get("radio", {}), summary["rounds"]
    _, *rows = rows_up_to(folder / names.ROUNDS, rounds)
    means = {"pages": "pages_per_round", "pilots": "pilot_tones_per_round"}
    means |= {"airtime_s": "airtime_s_per_round", "bandwidth_hz": "occupied_bandwidth_hz"}
    counts = {"subtracted": "pages_with_background_subtracted", "cut": "pages_with_packets_cut"}
    counts |= {"erased": "erased_tones", "retakes": "retakes"}
    tally = {name: radio[key] * rounds for name, key in means.items() if radio}
    tally |= {name: radio[key] for name, key in counts.items() if radio}
    return {
        "fidelity": summary["fidelity"],
        "settings": load_settings(folder / names.EXPERIMENT),
        "job": "open_air",
        "round": rounds,
        "converged": False,
        "state": {"facts": {key: summary[key] for key in ("task", "task_version")}},
        "curves": [],
        "tally": tally | {"payload": sum(int(row[2]) for row in rows)},
    }
