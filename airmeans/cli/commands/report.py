import argparse
from pathlib import Path

from common.errors import plain

HELP = "write a run's report.html again, also for a run that is unfinished"
EXAMPLE = "airmeans report runs/mall-1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--data", metavar="FILE", help="where the run's data is now, if it has moved"
    )


def run(args: argparse.Namespace) -> int:
    from airmeans.report import write_report
    from airmeans.results.run import load_run

    print(plain(f"Report: {write_report(load_run(args.folder), None, args.data).path}"))
    return 0
