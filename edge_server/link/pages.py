"""Put one page on the air: give the orders, capture, check, and track the nodes."""

import numpy as np

from common.arrays import Ints
from common.errors import events
from common.phy.tone_grid import pack_mask
from common.protocol import messages as m
from edge_server.link.transmissions import Payload, Take, Transmissions
from edge_server.phy.capture_check import LEAST_QUALITY, Verdict
from edge_server.phy.interference import Detection, Expected, best_detection
from edge_server.phy.page_layout import Layout, lay_out
from edge_server.phy.tracking import pilot_energy, track

DEAD_ANTENNA = "The server's antenna %d hears no node, and is left out. Check its cable and port."


def take_page(
    air: Transmissions, names: list[str], payload: Payload | None, wanted: Ints, at_least: int
) -> Take | None:
    """None unless `at_least` of the nodes play."""
    receiver, calibration = air.receiver, air.calibration
    air.dispatcher.silence(keep=names)
    old = {n: x.old_pilots for n, x in air.nodes.items() if x.old_pilots is not None}
    measured = {name: calibration.nodes[name] for name in names}
    key = air.layout_key("page", payload)
    layout = lay_out(air.grid, key, measured, old, air.occupancy, wanted)
    start_s, pages = receiver.next_start_s(), {}
    (first, count, again), reserved = layout.span, pack_mask(layout.reserved)
    for name in sorted(set(names).intersection(air.dispatcher.joined())):
        pilots = tuple(layout.pilots[name].tolist())
        energy = pilot_energy(calibration, measured[name].power_db)
        pages[name] = m.Page(key, first, count, reserved, pilots, energy, again)
        air.nodes[name].ordered_pilots = layout.pilots[name]
    if len(answers := air.start(pages, payload, start_s)) < at_least:
        return None
    heard, playing = receiver.hear(start_s), list(answers)
    receiver.resources += len(layout.payload) + sum(len(layout.pilots[n]) for n in playing)
    verdict = air.end(answers)
    expected = layout.expected(air.grid, playing, calibration)
    found = best_detection(air.grid, heard.spectra(), expected)
    if found and not verdict:
        verdict = air.check.verdict(found, layout, expected, playing)
    verdict = verdict or Verdict(heard.fault)
    weights = {name: 10 ** (x.power_db / 10) for name, x in verdict.readings.items()}
    weights |= dict.fromkeys(verdict.faint, 0.0)
    frozen = bool(air.nodes.frozen())
    air.noise.keep_headroom(has_clipped=verdict.fault == "clipped")
    if found and found.quality >= LEAST_QUALITY and not verdict.is_misplaced:
        shown = np.array([layout.pilots[name] for name in verdict.readings], np.int64)
        _learn_the_air(air, found, expected, shown[~found.hit[shown]])
    _track_the_nodes(air, layout, verdict)
    receiver.show(found.views if found else [])
    return Take(answers, heard, layout, expected, verdict, found, weights, frozen)


def _learn_the_air(air: Transmissions, found: Detection, expected: Expected, pilots: Ints) -> None:
    air.occupancy.note(found, expected.payload)
    air.check.follow_frozen(found.floor)
    for antenna in air.receiver.antennas.newly_dead(found.spectrum, pilots, expected.noise):
        events.warning(DEAD_ANTENNA, antenna + 1)


def _track_the_nodes(air: Transmissions, layout: Layout, verdict: Verdict) -> None:
    measured = air.calibration.nodes
    for name in verdict.readings:
        node, captures = air.nodes[name], air.receiver.captures
        node.seen_pilots, node.seen_at, node.searches = layout.pilots[name], captures, 0
    for name in [*verdict.readings, *(n for n in verdict.faint if not measured[n].is_still)]:
        if facts := air.nodes[name].facts:
            track(air.grid, measured[name], verdict.readings.get(name), facts)
