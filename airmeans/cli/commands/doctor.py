import argparse
import contextlib

from airmeans.cli.parser import SETTING
from airmeans.lab.doctor import examine
from common.errors import InputError, plain
from common.settings.experiment_file import load_settings
from hardware.backends import radios_of


def run(args: argparse.Namespace) -> int:
    settings = load_settings(args.experiment, args.overrides)
    choices = radios_of(settings)
    if getattr(args, SETTING + "radio.address") is not None:
        if settings.radio.backend == "loopback":
            raise InputError("--address needs to know the kind of radio.", "Add --backend.")
        choices = choices[:1]
    names = {choices[0].name: "server" if len(choices) > 1 else "radio"}
    failures = 0
    # However this ends, the radio under examination must get its settings back.
    with contextlib.closing(examine(choices, settings)) as found:
        for finding in found:
            subject = names.get(finding.subject, finding.subject)
            first, *rest = map(plain, finding.text.split("\n"))
            print(f"{finding.status:<5}{plain(subject)}: {first}", *rest, sep="\n     ", flush=True)
            failures += finding.status == "fail"
            if args.stop.is_set():
                break
    return args.stop.exit_status or (1 if failures else 0)
