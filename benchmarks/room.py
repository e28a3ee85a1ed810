"""The link in an ordinary room: python benchmarks/room.py [PART ...] [--data F] [--recording F]

Server and nodes are joined in memory. Ratios are to the same run in the `lab` air without its
interferer. Captures include the calibration's. docs/room.md has the figures.
"""

import argparse
import functools
import logging
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import airmeans
from common.errors import AirmeansError
from edge_server.link.linktest import run_linktest
from edge_server.link.tone_test import largest_fault, run_tone_test
from tests.support.faults import FAULTS, RADIO_FAULTS, linktest_with
from tests.support.memory_lab import MemoryLab

STILL = {"air.preset": "lab", "air.interferer_probability": 0}
ROOM = {"air.preset": "room"}
AIRS = {
    "room": ROOM,
    "busy, 915 MHz": {"air.preset": "busy"},
    "busy, 2.44 GHz": {"air.preset": "busy", "radio.carrier_hz": 2.44e9},
}
# Each effect alone in `room`: its label, its keys at a strength, the strengths, and the harsh one.
EFFECTS = [
    (
        "Doppler, Hz (K = 3 dB)",
        lambda x: {"doppler_hz": x, "rician_k_db": 3},
        [1, 10, 100, 300],
        10,
    ),
    ("shadowing, dB", lambda x: {"shadowing_db": x}, [1.5, 5, 10, 15, 25], 5),
    ("phase noise, degrees", lambda x: {"phase_noise_deg": x}, [0.3, 3, 20, 50, 100], 3),
    ("random walk, ppm/√s", lambda x: {"random_walk_ppm": x}, [0.01, 0.15, 0.5, 1.5, 5], 0.15),
    ("warm-up, ppm", lambda x: {"warm_up_ppm": x}, [0.5, 5, 30, 90], 5),
    ("amplifier's 1 dB point, dBFS", lambda x: {"compression_db": x}, [5, -5, -15, -30, -50], -5),
    ("gain error, dB", lambda x: {"gain_error_db": x}, [0.1, 1, 4, 10], 1),
    (
        "image, DC and leak",
        lambda x: dict.fromkeys(["iq_imbalance", "dc_offset", "lo_leak"], x),
        [0.01, 0.087, 0.25, 0.5],
        0.087,
    ),
    ("spurs, at 30 dB", lambda x: {"spurs": x, "spur_db": 30}, [2, 20, 100, 500], 20),
    (
        "carrier, dB over a tone's noise",
        lambda x: {"stray_carrier_db": x},
        [20, 40, 60, 80, 100],
        40,
    ),
    (
        "Wi-Fi duty, at 40 dB",
        lambda x: {"wifi_duty": x, "wifi_db": 40},
        [0.05, 0.3, 0.6, 0.85, 0.97],
        0.3,
    ),
    ("LoRa dB, at a duty of 0.3", lambda x: {"lora_duty": 0.3, "lora_db": x}, [20, 40, 60, 80], 40),
]


def run(source, keys):
    """Inertia, captures, and the largest share of the rounds that one node missed."""
    lab = MemoryLab(source, {"network.patience_s": 30} | keys)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = lab.run(Path(scratch))
        except AirmeansError:
            return np.inf, np.inf, 1.0
    missed = float(np.sum(len(lab.nodes) - done.rounds["devices"])) / len(done.rounds["devices"])
    return done.inertia, lab.air.captures, missed


@functools.cache
def in_still_air(source, keys):
    return run(source, dict(keys) | STILL)


def ratios(source, keys, air, seeds):
    rows = []
    for seed in seeds:
        both = keys | {key: x for key, x in air.items() if not key.startswith("air.")}
        still = in_still_air(source, tuple((both | {"seed": seed}).items()))
        inertia, captures, missed = run(source, keys | air | {"seed": seed})
        rows.append((inertia / still[0], captures / still[1], missed))
    return np.array(rows).T


def table(args, airs):
    print("data | air | finished | inertia: median, worst | captures: median, worst | missed")
    cases = {"bench": ("bench", {})}
    if args.data:
        keys = {"data.file": args.data, "data.device_column": "device", "clusters": args.clusters}
        cases[Path(args.data).stem] = (None, keys)
    for data, (source, keys) in cases.items():
        for name, air in airs.items():
            inertia, captures, missed = ratios(source, keys | args.keys, air, range(args.seeds))
            spreads = (f"{np.median(x):.3f}, {x.max():.3f}" for x in (inertia, captures))
            cells = data, name, np.isfinite(inertia).sum(), *spreads, f"{missed.max():.1%}"
            print(*cells, sep=" | ", flush=True)


def clustering(args):
    table(args, AIRS)


def recordings(args):
    table(args, {Path(r).stem: ROOM | {"air.interference": r} for r in args.recording})


def paper(args):
    keys, seeds = {"scheme": "paper"} | args.keys, range(4 * args.seeds)
    flat = [{"seed": seed, "channel.model": "flat"} for seed in seeds]
    simulated = [airmeans.simulate("bench", **keys, **k).inertia for k in flat]
    for name, air in AIRS.items():
        inertia = [run("bench", keys | air | {"seed": seed})[0] for seed in seeds]
        print(f"{name} | {np.median(inertia) / np.median(simulated):.3f} of simulate", flush=True)


def linktest(keys):
    try:
        with MemoryLab("bench", keys).link() as link:
            return run_linktest(link, 40, 50).result
    except AirmeansError as error:
        return {"passed": False, "causes": [str(error)]}


def faults(args):
    seeds = range(args.seeds)
    for name, air in AIRS.items():
        print(
            name, "| passes", sum(linktest(air | {"seed": s})["passed"] for s in seeds), flush=True
        )
    for fault, (_, words) in FAULTS.items():
        results = [linktest_with(fault, ROOM | {"seed": seed}) for seed in seeds]
        named = sum(words in " ".join(result["causes"]) for result in results)
        print(fault, "| fails", sum(not r["passed"] for r in results), "| named", named, end=" ")
        print("| blames a radio", sum(bool(r["fault"]) for r in results), flush=True)


def tones(args):
    """The tone test: on radios that have each fault, and on sound ones."""
    seeds = range(args.seeds)
    for kind, keys in RADIO_FAULTS.items():
        air = ROOM | {f"air.{key}": value for key, value in keys.items()}
        results = [linktest(air | {"seed": seed}) for seed in seeds]
        named = [str(result.get("fault")).removeprefix("server_") for result in results]
        fails = sum(not result["passed"] for result in results)
        print(kind, keys, "| fails", fails, "| named", named.count(kind), set(named), flush=True)
    for name, air in ({"ideal": {}, "lab": {"air.preset": "lab"}} | AIRS).items():
        named = 0
        for seed in seeds:
            with MemoryLab("bench", air | {"seed": seed}).link() as link:
                named += bool(largest_fault(link.grid, run_tone_test(link).levels(link.grid)))
        print(name, "| named", named, flush=True)


def limits(args):
    """Draws where the link breaks, and counts how often `linktest` knew."""
    figure, agreed = Figure(figsize=(11, 7.2), dpi=100, layout="constrained"), []
    seeds = range(max(args.seeds // 3, 1))
    for axes, (label, keys, strengths, harsh) in zip(
        figure.subplots(3, 4).flat, EFFECTS, strict=True
    ):
        airs = [ROOM | {f"air.{key}": value for key, value in keys(x).items()} for x in strengths]
        runs = np.array([ratios("bench", args.keys, air, seeds) for air in airs])
        passed = np.array([[linktest(air | {"seed": s})["passed"] for s in seeds] for air in airs])
        agreed += (passed == (runs[:, 0] <= 1.05)).ravel().tolist()
        print(
            label,
            runs[:, 0].round(2).tolist(),
            runs[:, 1].round(1).tolist(),
            passed * 1,
            flush=True,
        )
        place = np.arange(len(strengths))
        inertia, captures = np.minimum(np.median(runs[:, :2], axis=2).T, 8)
        axes.plot(place, inertia, "o-", color="#1f5fa8", label="inertia", zorder=3)
        axes.plot(place, captures, "s-", color="#d9731a", label="captures", markersize=4)
        failed = place[passed.mean(axis=1) < 0.5]
        axes.plot(failed, np.full(len(failed), 0.87), "x", color="#c0392b", label="linktest fails")
        axes.axvline(strengths.index(harsh), color="#888888", linestyle=":", label="harsh")
        axes.set(yscale="log", ylim=(0.8, 9), xlabel=label)
        axes.set_xticks(place, map(str, strengths))
        axes.set_yticks([1, 1.5, 2, 4, 8], ["1", "1.5", "2", "4", "8+, or\nstalls"])
        axes.minorticks_off()
    figure.supylabel("÷ the same run in still air")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "room-limits.png")
    print(f"linktest agrees with the run in {sum(agreed)} of {len(agreed)}.")


PARTS = {part.__name__: part for part in (clustering, recordings, paper, faults, tones, limits)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--data", help="a table with a `device` column, to run beside `bench`")
    parser.add_argument("--clusters", type=int, default=15)
    parser.add_argument("--recording", action="append", default=[], help="SigMF")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    args.keys = dict(text.split("=", 1) for text in args.set)
    logging.getLogger("airmeans").setLevel(logging.ERROR)
    for name in args.parts or PARTS:
        PARTS[name](args)
