import argparse
from pathlib import Path

from airmeans.analysis.replay import Comparison, replay
from airmeans.cli.commands.bench_check import print_tones
from airmeans.report import write_replay_page
from airmeans.results.run import load_run
from common.errors import InputError, plain
from common.jobs.file_names import CENTROIDS, LINKTEST, RECORDING, REPLAY, SUMS
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.storage import write_csv
from edge_server.link.tone_test import largest_fault
from edge_server.store.link_evidence import read_tones


def run(args: argparse.Namespace) -> int:
    original = load_run(args.folder)
    if (args.folder / LINKTEST).exists():
        return _replay_link_test(args, original.experiment._settings)
    name = SUMS if "task" in original.summary else CENTROIDS
    if args.out and (args.out / name).exists():
        raise InputError(f"{args.out} already holds {name}.", "Choose another with --out.")
    comparison = Comparison(original, args.overrides, original._data_at_hand())
    tables, difference, size = replay(original, comparison.note)
    if args.out:
        if name == SUMS and comparison.other:  # no sum depends on those before it
            tables = replay(original, other=comparison.other)[0]
        args.out.mkdir(parents=True, exist_ok=True)
        write_csv(args.out / name, tables[name])
    same = difference <= 1e-4 * size  # another machine's FFT may round differently
    said = (
        f"Decoded {original.summary['rounds']} rounds from their samples. The {Path(name).stem} "
        f"{'match' if same else 'DIFFER from'} the run's: the largest difference is {difference:g}."
    )
    page, lines = (args.out or args.folder) / REPLAY, [said, *comparison.lines()]
    write_replay_page(page, original, comparison, lines, args.set)
    print(*lines, plain(f"Report: {page}"), sep="\n")
    return 0 if same else 1


def _replay_link_test(args: argparse.Namespace, settings: Settings) -> int:
    if args.set or args.out:
        raise InputError("A link test is replayed as it was.", "Leave out --set and --out.")
    if not (args.folder / RECORDING).is_dir():
        raise InputError(
            f"{args.folder} holds no samples.", "Only a link test that fails keeps any."
        )
    grid = ToneGrid(settings.radio)
    print_tones(levels := read_tones(args.folder / RECORDING, settings).levels(grid))
    fault = largest_fault(grid, levels)
    print(plain(fault[1]) if fault else "None of these is over its limit.")
    return 0
