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

from common.arrays import Floats, Ints, Samples
from common.errors import InputError, PeerError
from common.phy.frames import FrameLayout
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from common.settings.experiment import Settings
from common.storage import check_version, replacing, under, write_text
from edge_server.link.frames import CapturedFrame
from edge_server.link.receiver import Received
from edge_server.link.sums import RadioSum
from edge_server.phy.frame_detector import FramePlan, detect_frame
from edge_server.phy.interference import Expected, View, best_detection
from edge_server.store import recording_v1
from hardware.capture_times import sigmf_captures

FORMAT_VERSION = 3
_Read = tuple[Ints, Reception, list[View]]
_Notes = dict[str, Any]
_Segment = tuple[Received, str, _Notes]  # with its label


def _stem(folder: Path, round: int) -> Path:
    return folder / f"round-{round:06d}"


def _paths(stem: Path) -> tuple[Path, Path]:
    return stem.with_suffix(".sigmf-meta"), stem.with_suffix(".sigmf-data")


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
        if isinstance(page, CapturedFrame):
            segments.append(
                (page.heard, "frame", {"airmeans:plan": msgspec.to_builtins(page.plan)})
            )
            continue
        expected = page.expected
        layout = {
            "airmeans:tones": page.layout.tones.tolist(),
            "airmeans:payload_bins": expected.payload.tolist(),
            "airmeans:empty_bins": expected.empty.tolist(),
            "airmeans:noise_bins": expected.noise.tolist(),
            "airmeans:pilot_bins": {n: page.layout.pilots[n].tolist() for n in summed.answers},
            "airmeans:noise_floor": expected.noise_floor,
            "airmeans:unit_energy": expected.unit_energy,
            "airmeans:nodes": expected.nodes,
            "airmeans:background": expected.background,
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
    own = {"format_version": FORMAT_VERSION, **notes}
    info = {
        "core:datatype": "cf32_le",
        "core:sample_rate": settings.radio.sample_rate_hz,
        "core:num_channels": settings.channel.antennas,
        "core:recorder": "airmeans",
        "core:hw": settings.radio.backend,
        "core:extensions": [{"name": "airmeans", "version": "1.0.0", "optional": True}],
        **{f"airmeans:{key}": value for key, value in own.items()},
    }
    recording = SigMFFile(data_file=data_path, global_info=info)
    times = [(heard.ended_s, heard.samples.shape[-1]) for heard, _, _ in segments]
    tuning = ToneGrid(settings.radio).carrier_hz, settings.radio.sample_rate_hz
    for capture, (heard, label, fields) in zip(
        sigmf_captures(times, *tuning), segments, strict=True
    ):
        recording.add_capture(first := capture["core:sample_start"], capture)
        said = {"core:label": label, "airmeans:rx_gain_db": heard.gain_db, **fields}
        said["airmeans:antenna_noise"] = heard.antenna_noise.tolist()
        recording.add_annotation(first, heard.samples.shape[-1], said)
    write_text(meta_path, recording.dumps(pretty=False) + "\n")


@dataclass(frozen=True)
class RecordedRound:
    reception: Reception
    notes: dict[str, Any]
    devices: list[str]
    views: list[View]


@contextlib.contextmanager
def reading(stem: Path) -> Iterator[tuple[_Notes, list[_Notes], Callable[[_Notes], Samples]]]:
    """Its notes, its annotations, and the samples of each. Any slip in the block is the file's."""
    from sigmf import SigMFFile
    from sigmf.error import SigMFError

    meta_path, data_path = _paths(stem)
    try:
        metadata = json.loads(meta_path.read_bytes())
        info = metadata["global"]
        check_version(info["airmeans:format_version"], FORMAT_VERSION, meta_path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recording = SigMFFile(metadata, data_path)  # checks the SHA-512

        def samples_of(note: dict[str, Any]) -> Samples:
            return recording.read_samples(note["core:sample_start"], note["core:sample_count"]).T  # type: ignore[no-any-return]

        yield under("airmeans:", info), recording.get_annotations(), samples_of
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
    with reading(_stem(folder, round)) as (notes, annotations, samples_of):
        pages: list[tuple[Ints, Reception]] = []
        views: list[View] = []
        for note in (note for note in annotations if note["core:label"] in ("page", "frame")):
            said = under("airmeans:", note)
            if "tones" not in said and "plan" not in said:  # version 1 sent nothing again
                said["tones"] = sum(len(x) for x, _ in pages) + np.arange(len(said["payload_bins"]))
            read = _read_frame if "plan" in said else _read_page
            tones, heard, shown = read(settings, said, samples_of(note))
            pages.append((tones, heard))
            views += shown
        if notes["format_version"] == 1:  # it has the paper's reports, merged
            pages = pages if anew else recording_v1.pages_of(grid, annotations, samples_of)
            merged = [*notes["sizes"], notes["largest_value"]]
            notes["reports"] = [merged if notes["sizes"] else []]
        reception = Reception.of_pages(pages, notes.get("backoff_db", 0.0))
        return RecordedRound(
            reception, notes, notes.get("device_names") or [*said["pilot_bins"]], views
        )


def _antenna_noise(settings: Settings, said: dict[str, Any]) -> Floats:
    noise = np.array(said.get("antenna_noise", [1.0]))
    noise[settings.channel.antennas :] = 0
    return noise


def _read_frame(settings: Settings, said: dict[str, Any], samples: Samples) -> _Read:
    plan = msgspec.convert(said["plan"], FramePlan)
    layout = FrameLayout(ToneGrid(settings.radio), plan.frame)
    heard = Received(samples, said["rx_gain_db"], _antenna_noise(settings, said), None)
    found = detect_frame(layout, plan, heard.live, heard.gains)
    return layout.tones, found.reception, found.views


def _read_page(settings: Settings, said: dict[str, Any], samples: Samples) -> _Read:
    """Version 1 lacks some of these notes. The settings may name fewer periods or antennas."""
    grid, burst = ToneGrid(settings.radio), settings.radio.framing == "burst"
    payload, empty = np.array(said["payload_bins"]), np.array(said["empty_bins"])
    levels = [said["noise_floor"], said["unit_energy"], said.get("nodes", math.inf)]
    levels.append(said.get("background", 0.0))
    expected = Expected(payload, empty, np.array(said.get("noise_bins", empty)), *levels)
    noise = _antenna_noise(settings, said)
    samples = samples if burst else samples[..., : grid.size * settings.radio.periods]
    heard = Received.of(grid, samples, said["rx_gain_db"], noise, burst=burst)
    found = best_detection(grid, heard.spectra(), expected)
    tones, pilots = np.array(said["tones"]), np.concatenate(list(said["pilot_bins"].values()))
    if not found:
        return tones, Reception.unheard(len(tones)), []
    return tones, found.reception(expected), [found.view(expected, pilots)]
