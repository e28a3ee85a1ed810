"""Each round's captures as one SigMF recording, and the way back from it to tone energies."""

import contextlib
import json
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from common.arrays import Ints
from common.errors import InputError, PeerError
from common.phy.frames import FrameLayout
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from common.settings.experiment import Settings
from common.storage import check_version, replacing, under, write_text
from edge_server.link.receiver import Received
from edge_server.link.sums import RadioSum
from edge_server.phy.frame_detector import FramePlan, detect_frame
from edge_server.phy.interference import Expected, Found, View, best_detection
from edge_server.store import recording_v1
from hardware.capture_times import sigmf_captures

FORMAT_VERSION = 3
_LEVELS = ("noise_floor", "unit_energy", "nodes", "background")  # of `Expected`
_Notes = dict[str, Any]
_Segment = tuple[Received, str, _Notes]  # with its label, and its fields without their prefix


def _stem(folder: Path, round: int) -> Path:
    return folder / f"round-{round:06d}"


def _paths(stem: Path) -> tuple[Path, Path]:
    return stem.with_suffix(".sigmf-meta"), stem.with_suffix(".sigmf-data")


def _prefixed(fields: _Notes) -> _Notes:
    return {f"airmeans:{key}": value for key, value in fields.items()}


def write_round(
    folder: Path, round: int, settings: Settings, summed: RadioSum, notes: dict[str, Any]
) -> None:
    """`notes` are what the job needs, beside the samples, to replay the round."""
    segments: list[_Segment] = [
        (take.heard, f"rejected: {take.verdict.fault}", {})
        for take in summed.rejected
        if take.heard.samples.size
    ]
    for page in summed.pages:
        if isinstance(expected := page.expected, FramePlan):
            segments.append((page.heard, "frame", {"plan": msgspec.to_builtins(expected)}))
            continue
        layout = {
            "tones": page.layout.tones.tolist(),
            "payload_bins": expected.payload.tolist(),
            "empty_bins": expected.empty.tolist(),
            "noise_bins": expected.noise.tolist(),
            "pilot_bins": {name: expected.pilots[name].tolist() for name in summed.answers},
            **{level: getattr(expected, level) for level in _LEVELS},
        }
        segments.append((page.heard, "page", layout))
    segments.sort(key=lambda segment: segment[0].ended_s)
    own = {"planned_rounds": settings.rounds, "round": round, "devices": len(summed.devices)}
    notes = {**own, "backoff_db": summed.backoff_db, **notes, "device_names": list(summed.devices)}
    write_captures(_stem(folder, round), settings, segments, notes)


def write_captures(
    stem: Path, settings: Settings, segments: list[_Segment], notes: dict[str, Any]
) -> None:
    from sigmf import SigMFFile

    stem.parent.mkdir(exist_ok=True)
    meta_path, data_path = _paths(stem)
    with replacing(data_path) as file:
        file.writelines(heard.samples.T.astype("<c8").tobytes() for heard, _, _ in segments)
    info = {
        "core:datatype": "cf32_le",
        "core:sample_rate": settings.radio.sample_rate_hz,
        "core:num_channels": settings.channel.antennas,
        "core:recorder": "airmeans",
        "core:hw": settings.radio.backend,
        "core:extensions": [{"name": "airmeans", "version": "1.0.0", "optional": True}],
        **_prefixed({"format_version": FORMAT_VERSION, **notes}),
    }
    recording = SigMFFile(data_file=data_path, global_info=info)
    times = [(heard.ended_s, heard.samples.shape[-1]) for heard, _, _ in segments]
    tuning = ToneGrid(settings.radio).carrier_hz, settings.radio.sample_rate_hz
    captures = sigmf_captures(times, *tuning)
    for capture, (heard, label, fields) in zip(captures, segments, strict=True):
        recording.add_capture(first := capture["core:sample_start"], capture)
        own = {"rx_gain_db": heard.gain_db, **fields, "antenna_noise": heard.antenna_noise.tolist()}
        said = {"core:label": label, **_prefixed(own)}
        recording.add_annotation(first, heard.samples.shape[-1], said)
    write_text(meta_path, recording.dumps(pretty=False) + "\n")


@dataclass(frozen=True)
class RecordedRound:
    reception: Reception
    notes: dict[str, Any]
    devices: list[str]
    views: list[View]


@contextlib.contextmanager
def reading(
    stem: Path, settings: Settings
) -> Iterator[tuple[_Notes, Callable[..., Iterator[_Segment]]]]:
    """Its notes, and its segments with any given labels. Any slip in the block is the file's."""
    from sigmf import SigMFFile
    from sigmf.error import SigMFError

    def segments(*labels: str) -> Iterator[_Segment]:
        """The settings may name fewer periods or antennas than were recorded."""
        for note in (x for x in recording.get_annotations() if x["core:label"] in labels):
            label, said = note["core:label"], under("airmeans:", note)
            samples = recording.read_samples(note["core:sample_start"], note["core:sample_count"]).T
            burst = label == "page" and grid.radio.framing == "burst"
            if label == "page" and not burst:
                samples = samples[..., : grid.size * grid.radio.periods]
            noise = np.array(said.get("antenna_noise", [1.0]))
            noise[settings.channel.antennas :] = 0
            yield Received(grid, samples, said["rx_gain_db"], noise, burst), label, said

    grid, (meta_path, data_path) = ToneGrid(settings.radio), _paths(stem)
    try:
        metadata = json.loads(meta_path.read_bytes())
        info = metadata["global"]
        check_version(info["airmeans:format_version"], FORMAT_VERSION, meta_path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recording = SigMFFile(metadata, data_path)  # checks the SHA-512
        yield under("airmeans:", info), segments
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, SigMFError, PeerError) as error:
        raise InputError(
            f"The recording {stem} is missing or damaged: {error}",
            "Restore both of its files from a copy.",
        ) from error


def read_round(
    folder: Path, round: int, settings: Settings, *, anew: bool = False
) -> RecordedRound:
    """Detect a round's energies from its samples: as its release did, or `anew` by `settings`."""
    grid = ToneGrid(settings.radio)
    with reading(_stem(folder, round), settings) as (notes, segments):
        pages: list[tuple[Ints, Reception]] = []
        views: list[View] = []
        for heard, _, said in segments("page", "frame"):
            if "tones" not in said and "plan" not in said:  # version 1 sent nothing again
                said["tones"] = sum(len(x) for x, _ in pages) + np.arange(len(said["payload_bins"]))
            tones, found = _detected(heard, said)
            pages.append((tones, found.reception if found else Reception.unheard(len(tones))))
            views += found.views if found else []
        if notes["format_version"] == 1:  # it has the paper's reports, merged
            if not anew:
                pages = recording_v1.pages_of(grid, segments("background", "page"))
            merged = [*notes["sizes"], notes["largest_value"]]
            notes["reports"] = [merged if notes["sizes"] else []]
        reception = Reception.of_pages(pages, notes.get("backoff_db", 0.0))
        devices = notes.get("device_names") or [*said["pilot_bins"]]
        return RecordedRound(reception, notes, devices, views)


def _detected(heard: Received, said: _Notes) -> tuple[Ints, Found | None]:
    """The tones of a frame or a page, and what is found of them."""
    if "plan" in said:
        plan = msgspec.convert(said["plan"], FramePlan)
        layout = FrameLayout(heard.grid, plan.frame)
        return layout.tones, detect_frame(layout, plan, heard.live, heard.gains)
    in_version_1 = {"nodes": math.inf, "background": 0.0, "noise_bins": said["empty_bins"]}
    said = in_version_1 | said
    payload, empty, noise = (np.array(said[f"{x}_bins"]) for x in ("payload", "empty", "noise"))
    pilots = {name: np.array(bins) for name, bins in said["pilot_bins"].items()}
    expected = Expected(payload, empty, noise, pilots=pilots, **{x: said[x] for x in _LEVELS})
    return np.array(said["tones"]), best_detection(heard.grid, heard.spectra(), expected)
