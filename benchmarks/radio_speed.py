"""Software time against airtime on `bench`, and a node's memory. A part of speed.py."""

import tempfile
from pathlib import Path

import psutil

from airmeans import load_run
from tests.support.programs import Lab

ROUNDS = 1500


def cpu_s(program):
    times = psutil.Process(program.process.pid).cpu_times()
    return times.user + times.system


def peak_mb(program):
    status = Path(f"/proc/{program.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def round_of(line):
    return int(line.split()[1].partition("/")[0])


def main():
    """CPU time of whole processes, sockets and checkpoints included. True if a target is missed."""
    with tempfile.TemporaryDirectory() as scratch, Lab() as lab:
        data = Path(scratch) / "d1.csv"
        data.write_text("x,y\n" + "".join(f"{n % 31},{n % 97}\n" for n in range(200)))
        lab.start_air()
        nodes = [lab.start_node("--name=d1", "--data", data)]
        nodes += [lab.start_node(f"--name=d{number}") for number in range(2, 6)]
        server = lab.start_server("bench", f"--set=rounds={ROUNDS}", "--out", f"{scratch}/run")
        first = round_of(server.expect("round "))
        before = [cpu_s(program) for program in (server, *nodes)]
        last = round_of(server.expect(f"round {ROUNDS * 9 // 10}/", 600))
        after = [cpu_s(program) for program in (server, *nodes)]
        memory_mb = max(map(peak_mb, nodes))
        server.wait()
        airtime_s = load_run(f"{scratch}/run").summary["radio"]["airtime_s_per_round"]
    server_s, *node_s = [(b - a) / (last - first) for a, b in zip(before, after, strict=True)]
    print(f"bench, cyclic: a round's airtime is {1e3 * airtime_s:.1f} ms")
    for name, spent_s in (("server", server_s), ("slowest node", max(node_s))):
        print(f"  {name}: {1e3 * spent_s:.2f} ms, {spent_s / airtime_s:.2f} of it (target 1)")
    print(f"  a node's peak memory: {memory_mb:.0f} MB (target 120)")
    return max(server_s, *node_s) > airtime_s or memory_mb > 120


if __name__ == "__main__":
    raise SystemExit(main())
