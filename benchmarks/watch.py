"""What the live page costs a run, and whether it grows: python benchmarks/watch.py

One `testbed` in `busy` is watched in Chromium on the same machine. Every few seconds the page's
server is suspended or resumed, which idles the browser too. The exit status is 1 on a miss.
"""

import argparse
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from tests.support.browser import open_browser
from tests.support.programs import Lab, sets

TURN_S = 10  # longer than the page rests between its drawings


def rounds_done(folder):
    return (folder / "rounds.csv").read_bytes().count(b"\n") - 1


def rounds_a_second(folder):
    """Between two writes of the table, which come twice a second."""

    def at_next_write():
        before = rounds_done(folder)
        while (now := rounds_done(folder)) == before:
            time.sleep(0.02)
        return now, (folder / "rounds.csv").stat().st_mtime

    first, began_s = at_next_write()
    time.sleep(TURN_S)
    last, ended_s = at_next_write()
    return (last - first) / (ended_s - began_s)


def sizes_mb(browser, watcher, folder):
    browser.execute_cdp_cmd("HeapProfiler.collectGarbage", {})
    return (
        browser.execute_cdp_cmd("Runtime.getHeapUsage", {})["usedSize"] / 1e6,
        psutil.Process(watcher.process.pid).memory_info().rss / 1e6,
        (folder / "air.json").stat().st_size / 1e6,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000)
    rounds, ratios, sizes = parser.parse_args().rounds, [], []
    with tempfile.TemporaryDirectory() as scratch, Lab() as lab, open_browser(1280) as browser:
        folder = Path(scratch)
        watcher = lab.start("watch", folder, "--port=0")
        browser.get(watcher.expect("The live page").split()[-1])
        run = lab.start(
            "testbed", "bench", *sets(air__preset="busy", rounds=10**6), "--out", folder
        )
        while not (folder / "rounds.csv").exists() or rounds_done(folder) < 300:
            time.sleep(1)
        while (done := rounds_done(folder)) < rounds:
            watched = rounds_a_second(folder)
            sizes.append((done, *sizes_mb(browser, watcher, folder)))
            watcher.process.send_signal(signal.SIGSTOP)
            ratios.append(watched / rounds_a_second(folder))
            watcher.process.send_signal(signal.SIGCONT)
        run.process.terminate()
        run.wait()
    cost, error = 1 - np.mean(ratios), np.std(ratios) / np.sqrt(len(ratios))
    print(f"Watching costs {cost:.1%} ± {error:.1%} of {watched:.0f} rounds a second (target 5%).")
    print("round | the page's heap, MB | its server, MB | air.json, MB")
    for row in (sizes[len(sizes) // 4], sizes[len(sizes) // 2], sizes[-1]):
        print("{} | {:.1f} | {:.1f} | {:.3f}".format(*row))
    growth = np.divide(sizes[-1], sizes[len(sizes) // 4])[1:]
    return cost > 0.05 or growth.max() > 1.1


if __name__ == "__main__":
    raise SystemExit(int(main()))
