"""Say in plain words what the pages showed of the nodes and of the room."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from edge_server.link.noise import QUIETER
from edge_server.link.pages import DEAD_ANTENNA
from edge_server.link.radio_link import STILL_ON_AIR, RadioLink
from edge_server.link.sums import ASK_LINKTEST
from edge_server.link.transmissions import Take
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, OFFSET_TOLERANCE
from edge_server.phy.tracking import correction_hz

_ENOUGH_READINGS = 10
_STEADY = 0.2  # a line's deviation over its mean
_WORTH_A_WORD = 0.03  # of the captures
_DEEPEST_FADING = 4.0  # Rayleigh fading has 1, and costs under 1% of inertia


@dataclass(frozen=True)
class Finding:
    kind: str  # fading, packets, carrier, spur, noise or receive gain
    text: str
    cure: str
    harm: float  # for ranking: roughly the share of the air's worth that it takes


def node_figures(link: RadioLink, name: str, powers: Sequence[float]) -> dict[str, float]:
    """`powers` are its pilots', over the target. Too few, and the calibration's figures stand."""
    grid, node = link.grid, link.calibration.nodes[name]
    residual_hz = node.offset_ppm * 1e-6 * grid.carrier_hz + correction_hz(grid, node)
    power_db, fading = node.power_db, node.fading
    if len(powers) >= _ENOUGH_READINGS and (mean := float(np.mean(powers))) > 0:
        power_db, fading = 10 * math.log10(mean), float(np.var(powers)) / mean**2
    return {
        "offset_ppm": node.offset_ppm,
        "residual_spacings": residual_hz / grid.spacing_hz,
        "gain_db": node.gain_db,
        "power_db": power_db,
        "fading": fading,
    }


def node_troubles(link: RadioLink, nodes: dict[str, dict[str, float]]) -> list[str]:
    """Each cause, with its cure."""
    radio, here, left_out = link.settings.radio, link.dispatcher.joined(), link.nodes.troubles()
    causes = [f"Node {name!r} is left out: {left_out[name]}." for name in here if name in left_out]
    causes += link.dispatcher.absences()
    causes += [STILL_ON_AIR % name for name in link.nodes.frozen() if name not in here]
    causes += [DEAD_ANTENNA % (n + 1) for n in np.flatnonzero(link.receiver.antennas.noise == 0)]
    if link.shared.shortfall and link.shared.shortfall_db > LEVEL_TOLERANCE_DB:
        causes.append(link.shared.shortfall)
    for name, figures in nodes.items():
        spacings, power_db = abs(figures["residual_spacings"]), figures["power_db"]
        if name in left_out or not (facts := link.nodes[name].facts):
            continue
        if spacings > OFFSET_TOLERANCE:
            cure = ASK_LINKTEST
            if not radio.correct_frequency:
                cure = "Frequency correction is off: set radio.correct_frequency to true."
            causes.append(f"Node {name!r} is {spacings:.1f} tone spacings off frequency. {cure}")
        if not radio.level_power and abs(power_db) > LEVEL_TOLERANCE_DB:
            causes.append(
                f"Node {name!r} arrives {power_db:+.1f} dB off the target power. "
                "Power levelling is off: set radio.level_power to true."
            )
        elif why := link.calibrator.level_trouble(power_db, figures["gain_db"], facts):
            causes.append(f"Node {name!r} {why}.")
    return causes


def findings(
    link: RadioLink, pages: Sequence[Take], nodes: dict[str, dict[str, float]]
) -> list[Finding]:
    """What the room does to the link, the most harmful first. `pages` include the rejected."""
    found = [*_fading(nodes), *_packets(pages), *_lines(link, pages), *_noise(link, pages)]
    return sorted(found, key=lambda finding: -finding.harm)


def _fading(nodes: dict[str, dict[str, float]]) -> Iterator[Finding]:
    fading = float(np.mean([node["fading"] for node in nodes.values()] or 0))
    if fading >= _STEADY**2:
        text = f"Fading: the nodes' powers vary by {math.sqrt(fading):.0%} from capture to capture."
        cure = "Raise the antennas into sight of each other, or keep people clear of them."
        yield Finding("fading", text, cure, fading / _DEEPEST_FADING)


def _packets(pages: Sequence[Take]) -> Iterator[Finding]:
    lost = np.array([_share_lost(page) for page in pages if page.verdict.fault != "short"])
    if lost.size and (often := float(np.mean(lost > 0.02))) >= _WORTH_A_WORD:
        text = f"A neighbour's packets hit {often:.0%} of the captures"
        text += f", and took {lost.mean():.0%} of the air."
        if lost.mean() > 0.95:
            text = "A jammer, or a neighbour's packets without a gap, leave nothing to use."
        yield Finding("packets", text, f"{QUIETER}.", float(lost.mean()))


def _share_lost(page: Take) -> float:
    if page.found is None or page.verdict.fault == "jammed":
        return 1.0
    return 1 - page.found.kept * float(np.mean(~page.reception.erased))


def _lines(link: RadioLink, pages: Sequence[Take]) -> Iterator[Finding]:
    """A spur is the receiver's own, so it keeps its level. A carrier comes over a path."""
    grid, unit = link.grid, link.calibration.unit_energy
    lines = np.array([page.found.lines for page in pages if page.found]).reshape(-1, grid.size)
    if not len(lines) or link.nodes.frozen():
        return
    near = ndimage.maximum_filter1d(lines > 0, 3, axis=1).mean(axis=0) > 0.5
    kinds: dict[str, list[tuple[float, float]]] = {"spur": [], "carrier": []}
    for (part,) in ndimage.find_objects(ndimage.label(near)[0]):
        energy = lines[:, part].sum(axis=1) / unit
        low, middle, high = np.quantile(energy, [0.16, 0.5, 0.84])
        offset_hz = grid.signed[part][lines[:, part].sum(axis=0).argmax()] * grid.spacing_hz
        steady = high - low < 2 * _STEADY * middle and part.stop - part.start < 16
        if middle > 0:
            kinds["spur" if steady else "carrier"].append((float(middle), offset_hz))
    names = {"spur": "Spurs, steady as the receiver's own are", "carrier": "A stranger's carrier"}
    spur_cure = "Try another radio.sample_rate_hz, or another server radio."
    share = float(np.mean([page.layout.avoided[grid.usable].mean() for page in pages]))
    for kind, each in kinds.items():
        if each:
            level, offset_hz = max(each)
            text = (
                f"{names[kind]}: {len(each)} found; the loudest is {10 * math.log10(level):+.0f} "
                f"dB over a node's tone, at {offset_hz / 1e3:+.0f} kHz. Pages keep off them."
            )
            load = level / (link.dispatcher.size * grid.full_load_energy)
            cure = spur_cure if kind == "spur" else f"{QUIETER}."
            yield Finding(kind, text, cure, max(share, load))


def _noise(link: RadioLink, pages: Sequence[Take]) -> Iterator[Finding]:
    calibration = link.calibration
    floor = float(np.median([page.found.floor for page in pages if page.found] or 0))
    if link.noise.lacks_gain():
        cause, _, cure = str(link.noise.excuse()).partition(". ")
        yield Finding("receive gain", f"T{cause[1:]}.", f"{cure}.", 0.5)
    elif floor >= 10 * calibration.noise_floor:
        rise_db = 10 * math.log10(floor / calibration.noise_floor)
        text = f"The noise is {rise_db:.0f} dB higher than it was with the nodes muted."
        cure = f"A jammer has come, or the nodes distort. {QUIETER}; or lower channel.snr_db."
        yield Finding("noise", text, cure, floor / calibration.unit_energy / 2)
