"""Each round's captures as one SigMF recording, and the way back from it to tone energies."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.kmeans.scheme import Report
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.storage import check_version, replacing, write_text
from edge_server.link.receiver import Heard
from edge_server.link.retakes import Collected
from edge_server.phy.capture_check import excess_of, join_pages, read_page
from edge_server.phy.detector import Spectrum, detect
from edge_server.run.round_result import RoundResult

FORMAT_VERSION = 1


def _paths(folder: Path, round: int) -> tuple[Path, Path]:
    stem = folder / f"round-{round:06d}"
    return stem.with_suffix(".sigmf-meta"), stem.with_suffix(".sigmf-data")


@dataclass(frozen=True)
class Recorder:
    folder: Path
    settings: Settings

    def write(self, round: int, collected: Collected, outcome: RoundResult) -> None:
        from sigmf import SigMFFile

        segments: list[tuple[Heard, str, dict[str, Any]]] = [
            (take.heard, f"rejected: {take.verdict.fault}", {})
            for take in collected.rejected
            if len(take.heard.samples)
        ]
        for page in collected.pages:
            if page.background:
                segments.append((page.background, "background", {}))
            layout = {
                "airmeans:payload_bins": page.layout.payload.tolist(),
                "airmeans:empty_bins": page.empty.tolist(),
                "airmeans:pilot_bins": {
                    n: page.layout.pilots[n].tolist() for n in collected.answers
                },
                "airmeans:noise_floor": page.noise_floor,
                "airmeans:unit_energy": page.unit_energy,
            }
            segments.append((page.heard, "page", layout))
        self.folder.mkdir(exist_ok=True)
        meta_path, data_path = _paths(self.folder, round)
        with replacing(data_path) as file:
            file.writelines(heard.samples.astype("<c8").tobytes() for heard, _, _ in segments)
        recording = SigMFFile(data_file=data_path, global_info=self._global_info(round, outcome))
        first, carrier_hz = 0, ToneGrid(self.settings.radio).carrier_hz
        for heard, label, fields in segments:
            recording.add_capture(first, {"core:frequency": carrier_hz})
            notes = {"core:label": label, "airmeans:rx_gain_db": heard.gain_db, **fields}
            recording.add_annotation(first, len(heard.samples), notes)
            first += len(heard.samples)
        write_text(meta_path, recording.dumps(pretty=False) + "\n")

    def _global_info(self, round: int, outcome: RoundResult) -> dict[str, Any]:
        report = outcome.report
        return {
            "core:datatype": "cf32_le",
            "core:sample_rate": self.settings.radio.sample_rate_hz,
            "core:recorder": "airmeans",
            "core:hw": self.settings.radio.backend,
            "core:extensions": [{"name": "airmeans", "version": "1.0.0", "optional": True}],
            "airmeans:format_version": FORMAT_VERSION,
            "airmeans:round": round,
            "airmeans:planned_rounds": self.settings.rounds,
            "airmeans:devices": outcome.devices,
            "airmeans:share": outcome.share,
            "airmeans:sizes": report.sizes.tolist() if report else [],
            "airmeans:largest_value": report.largest_value if report else 0.0,
        }


def read_round(folder: Path, round: int, grid: ToneGrid) -> tuple[RoundResult, int]:
    """Detect a round's energies from its samples. Also gives `rounds` as it was at the time."""
    from sigmf import SigMFFile
    from sigmf.error import SigMFError

    meta_path, data_path = _paths(folder, round)
    try:
        metadata = json.loads(meta_path.read_bytes())
        info = metadata["global"]
        check_version(info["airmeans:format_version"], FORMAT_VERSION, meta_path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recording = SigMFFile(metadata, data_path)  # checks the SHA-512

        def spectrum(note: dict[str, Any], *, burst: bool) -> Spectrum:
            samples = recording.read_samples(note["core:sample_start"], note["core:sample_count"])
            return detect(grid, samples, note["airmeans:rx_gain_db"], burst=burst)

        pages, background = [], None
        for note in recording.get_annotations():
            if note["core:label"] == "background":
                background = spectrum(note, burst=False)
            elif note["core:label"] == "page":
                excess = np.zeros(grid.size)
                if background:
                    excess = excess_of(grid, background, note["airmeans:noise_floor"])
                heard = spectrum(note, burst=grid.radio.framing == "burst")
                payload, empty = (
                    np.array(note[f"airmeans:{k}_bins"]) for k in ("payload", "empty")
                )
                pages.append(read_page(heard, excess, payload, empty, note["airmeans:unit_energy"]))
                background = None
        sizes = np.array(info["airmeans:sizes"], dtype=float)
        report = Report(sizes, info["airmeans:largest_value"]) if len(sizes) else None
        outcome = RoundResult(
            join_pages(pages), report, info["airmeans:devices"], info["airmeans:share"]
        )
        return outcome, info["airmeans:planned_rounds"]
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, SigMFError) as error:
        raise InputError(
            f"The recording {meta_path.with_suffix('')} is missing or damaged: {error}",
            "Restore both of its files from a copy.",
        ) from error
