"""What a link test keeps, so that its failure can be studied far from the bench."""

import dataclasses
from pathlib import Path
from typing import Any

from common.settings.experiment import Settings
from edge_server.link.linktest import LinkTest
from edge_server.link.radio_link import RadioLink
from edge_server.link.receiver import Received
from edge_server.link.tone_test import ToneTest
from edge_server.store.recording import reading, write_captures, write_round
from hardware.vendor_libraries import software_versions

_TONES = "tones"
# Named one by one: a node's other facts are about its data.
_OF_A_NODE = ("serial", "firmware", "software", "sample_rate_hz", "max_gain_db", "timing")


def bench_facts(link: RadioLink) -> dict[str, Any]:
    """The versions at each end, and what each radio read back."""
    server = dataclasses.asdict(link.receiver.info) | {"software": software_versions()}
    facts = {name: node.facts for name, node in sorted(link.nodes.items()) if node.facts}
    nodes = {name: {key: getattr(x, key) for key in _OF_A_NODE} for name, x in facts.items()}
    return {"server": server, "nodes": nodes}


def write_samples(folder: Path, settings: Settings, test: LinkTest, tones: ToneTest) -> None:
    """The tone test's captures, and those of the last sum."""
    if test.last_sum:
        write_round(folder, test.result["trials"], settings, test.last_sum, {})
    segments = [
        (heard, label, {"node": name})
        for name, pairs in tones.captures.items()
        for pair in pairs
        for heard, label in zip(pair, ("comb", "muted"), strict=True)
    ]
    if segments:
        write_captures(folder / _TONES, settings, segments, {"unit_energy": tones.unit_energy})


def read_tones(folder: Path, settings: Settings) -> ToneTest:
    captures: dict[str, list[Received]] = {}
    with reading(folder / _TONES, settings) as (notes, segments):
        for heard, _, said in segments("comb", "muted"):
            _ = heard.periods  # here, where a capture of the wrong shape is called damaged
            captures.setdefault(said["node"], []).append(heard)
        pairs = {name: list(zip(x[::2], x[1::2], strict=True)) for name, x in captures.items()}
        return ToneTest(float(notes["unit_energy"]), pairs)
