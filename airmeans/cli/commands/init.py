import argparse
import shlex
from pathlib import Path

from common.errors import plain

HELP = "write a lab: an experiment file, and keys and settings for the server and each node"
EXAMPLE = """airmeans init lab --nodes alpha,beta,gamma
airmeans init lab --nodes a,b --server 192.0.2.10:5570 --backend pluto --carrier 915e6"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", default="lab", type=Path, metavar="DIR")
    parser.add_argument(
        "--nodes", default="alpha,beta,gamma", metavar="A,B,...", help="their names"
    )
    parser.add_argument(
        "--server", default="127.0.0.1:5570", metavar="IP:PORT", help="as the nodes reach it"
    )
    parser.add_argument("--backend", default="loopback", metavar="B", help="such as pluto or usrp")
    parser.add_argument("--carrier", metavar="HZ", help="a frequency that you may use")


def run(args: argparse.Namespace) -> int:
    from airmeans.lab.new_lab import write_lab
    from common.settings.experiment_file import load_settings
    from hardware.backends import AIR_BACKENDS, RADIOS, is_real

    radio = load_settings(
        None, {"radio.backend": args.backend, "radio.carrier_hz": args.carrier}
    ).radio
    RADIOS[radio.backend]
    names = [name.strip() for name in args.nodes.split(",")]
    folders = write_lab(args.folder, names, args.server, radio.backend, radio.carrier_hz)
    experiment = shlex.quote(str(args.folder / "server" / "experiment.yaml"))
    lines = [f"Wrote {args.folder}. Give each PC its own folder only, then start:"]
    if radio.backend in AIR_BACKENDS:
        lines.append(f"  airmeans air {experiment}    # on the server's PC")
    lines.append(f"  airmeans server {experiment}")
    for own in folders.values():
        lines.append(
            f"  airmeans node {shlex.quote(str(args.folder / 'nodes' / own / 'node.yaml'))}"
        )
    if is_real(radio.backend):
        lines.append("First fill in each radio's address, and the carrier, in those files.")
    print("\n".join(map(plain, lines)))
    return 0
