"""`airmeans doctor`."""

import argparse
import contextlib

from airmeans.cli.options import add_set_argument, overrides_from
from common.errors import InputError, plain
from common.signals import stop_on_signals

HELP = "check the radio libraries, and one radio or all of a lab file's, without transmitting"
EXAMPLE = """airmeans doctor
airmeans doctor --backend pluto --address ip:192.168.3.1
airmeans doctor lab.yaml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", nargs="?", metavar="EXPERIMENT", help="a lab file")
    parser.add_argument("--backend", metavar="B", help="pluto, usrp, or a virtual one")
    parser.add_argument("--address", metavar="A", help="check only the radio at this address")
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    from airmeans.lab.doctor import examine
    from common.settings.experiment_file import load_settings
    from hardware.backends import radios_of

    settings = load_settings(args.experiment, overrides_from(args))
    choices = radios_of(settings)
    if args.address is not None:
        if settings.radio.backend == "loopback":
            raise InputError("--address needs to know the kind of radio.", "Add --backend.")
        choices = choices[:1]
    names = {choices[0].name: "server" if len(choices) > 1 else "radio"}
    failures = 0
    # However this ends, the radio under examination must get its settings back.
    with stop_on_signals() as stop, contextlib.closing(examine(choices, settings.radio)) as found:
        for finding in found:
            subject = names.get(finding.subject, finding.subject)
            first, *rest = map(plain, finding.text.split("\n"))
            print(f"{finding.status:<5}{plain(subject)}: {first}", *rest, sep="\n     ", flush=True)
            failures += finding.status == "fail"
            if stop.is_set():
                break
    return stop.exit_status or (1 if failures else 0)
