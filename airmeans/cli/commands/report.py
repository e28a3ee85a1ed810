import argparse

from airmeans.report import write_report
from airmeans.results.run import load_run
from common.errors import plain


def run(args: argparse.Namespace) -> int:
    print(plain(f"Report: {write_report(load_run(args.folder), args.data)}"))
    return 0
