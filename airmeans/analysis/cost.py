"""A clustering's cost beside that of the digital ways, both read at the same quality."""

import math
from typing import Any

import numpy as np
from scipy import special

from airmeans.analysis.digital import Rung
from airmeans.results.run import Run
from edge_server.run.cost import COST_COLUMNS, RATES

NAMES = {
    "air": "over the air",
    "air_afterwards": "afterwards",
    "sparse_sums": "sparse sums each round",
    "one_shot": "one shot of weighted local centroids",
    "raw_points": "a random sample of the points",
    "sampling": "a sample of the points by importance",
}
_NUMBER_BITS = 8
Row = dict[str, Any]


def bits_per_resource(snr_db: float, antennas: int, *, fades: bool) -> float:
    """The capacity of one tone, with the antennas combined: its mean, where it fades."""
    gains = special.gammaincinv(antennas, (np.arange(2000) + 0.5) / 2000) if fades else antennas
    return float(np.mean(np.log1p(10 ** (snr_db / 10) * gains)) / math.log(2))


def account(run: Run, rungs: dict[str, Rung], goal: float, opening_numbers: int) -> dict[str, Any]:
    """The entries that this adds to `cost`. Digital ways, too, need the opening census."""
    channel, cost = run.experiment._settings.channel, run.summary["cost"]
    measured = run.rounds.get("snr_db", np.zeros(0))
    snr_db = float(np.median(measured)) if len(measured) else channel.snr_db
    rate = bits_per_resource(snr_db, channel.antennas, fades=channel.model != "awgn")
    down_rate = bits_per_resource(snr_db, 1, fades=channel.model != "awgn")

    def row(uplink: float, flat: float, pilots: float, control: float, downlink: float) -> Row:
        parts = {"uplink": uplink, "pilots": pilots, "control": control * _NUMBER_BITS / rate}
        parts["downlink"] = downlink * _NUMBER_BITS / down_rate
        flat_total = flat + pilots + (control + downlink) * RATES["compressed"]
        parts |= {"total": sum(parts.values()), "flat_total": flat_total}
        return {name: round(resources) for name, resources in parts.items()}

    def of_air(rounds: int, resources: float, link: float, broadcast: float) -> Row:
        payload = rounds * cost["payload_resources"] / run.summary["rounds"]
        return row(payload, payload, resources - payload, link, broadcast) | {"rounds": rounds}

    reached, spent = _reached(run, goal)
    rest = (cost[name] - x for name, x in zip(COST_COLUMNS, spent, strict=True))
    rows = {"air": of_air(reached, *spent)}
    rows["air_afterwards"] = of_air(run.summary["rounds"] - reached, *rest)
    digital = {}
    for name, rung in rungs.items():
        resources = {kind: round(rung.numbers * each) for kind, each in RATES.items()}
        found = {"inertia": rung.inertia, "as_good": rung.inertia <= goal}
        digital[name] = {"numbers": rung.numbers, "resources": resources, **found}
        uplink, flat = rung.bits / rate, resources["compressed"]
        rows[name] = row(uplink, flat, rung.senders, opening_numbers, rung.broadcast_numbers)
        rows[name] |= found
        rows[name]["bits_a_number"] = round(float(rung.bits) / rung.numbers, 2)
    terms = {"inertia": goal, "snr_db": snr_db, "bits_per_resource": rate, "ways": rows}
    return {"digital": digital, "account": terms, "verdict": _verdict(terms)}


def _reached(run: Run, goal: float) -> tuple[int, list[float]]:
    """After how many rounds the run was as good as `goal` and stayed so, and what those cost."""
    rounds, cost = run.summary["rounds"], run.summary["cost"]
    worse = np.flatnonzero(~(run.rounds["inertia"] <= goal))  # a row scores the round before it
    reached = int(worse[-1]) + 1 if len(worse) else 1
    so_far = [run.rounds.get(name, np.full(rounds, np.nan))[reached - 1] for name in COST_COLUMNS]
    shares = [cost[name] * reached / rounds for name in COST_COLUMNS]  # an older run has no more
    return reached, np.where(np.isnan(so_far), shares, so_far).tolist()


def _verdict(terms: dict[str, Any]) -> str:
    ways, air = terms["ways"], terms["ways"]["air"]
    said = (
        f"To come within 1% of its final inertia, this run took {air['total']:,} resources, up "
        f"and down, by round {air['rounds']:,}"
    )
    if later := ways["air_afterwards"]["total"]:
        said += f" (and {later:,} afterwards)"
    if not (rivals := [name for name, way in ways.items() if way.get("as_good")]):
        return f"No digital way did as well in the effort that it was given. {said}."
    name = min(rivals, key=lambda name: ways[name]["total"])
    flat = min(ways[name]["flat_total"] for name in rivals)
    wins, wins_flat = air["total"] < ways[name]["total"], air["flat_total"] < flat
    return (
        f"{'The air' if wins else 'Digital'} is cheaper here"
        f"{'' if wins == wins_flat else ', though not at the flat rate of the paper'}. {said}. "
        f"Digitally, {NAMES[name]} does at least as well with {ways[name]['total']:,}, at "
        f"{terms['bits_per_resource']:.2g} bits a resource. At the paper's flat rate, it is "
        f"{air['flat_total']:,} on the air against {flat:,}."
    )
