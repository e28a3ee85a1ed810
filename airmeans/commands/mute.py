"""`airmeans mute`."""

import argparse

from common.errors import plain

HELP = "Silence a radio that a killed program left on."
EXAMPLE = "airmeans mute --backend pluto --address ip:192.168.3.1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", required=True, choices=("pluto", "usrp", "virtual-pluto"))
    parser.add_argument("--address", required=True, metavar="A", help="the radio's address")


def run(args: argparse.Namespace) -> int:
    from hardware.backends import RadioChoice, open_radio

    open_radio(RadioChoice("radio", args.backend, args.address)).close()  # a radio opens muted
    print(f"The radio at {plain(args.address)} is muted.")
    return 0
