import argparse
import shlex

from airmeans.lab.new_lab import write_lab
from common.errors import plain
from common.settings.experiment_file import load_settings
from hardware.backends import AIR_BACKENDS, RADIOS, is_real


def run(args: argparse.Namespace) -> int:
    radio = load_settings(None, args.overrides).radio
    RADIOS[radio.backend]
    names = [name.strip() for name in args.nodes.split(",")]
    folders = write_lab(args.folder, names, args.server, radio)
    experiment = shlex.quote(str(args.folder / "server" / "experiment.yaml"))
    lines = [f"Wrote {args.folder}. Give each PC its own folder only, then start:"]
    if radio.backend in AIR_BACKENDS:
        lines.append(f"  airmeans air {experiment}    # on the server's PC")
    lines.append(f"  airmeans server {experiment}")
    lines += [f"  airmeans node {shlex.quote(str(own / 'node.yaml'))}" for own in folders]
    if is_real(radio.backend):
        lines.append("First fill in each radio's address, and the carrier, in those files.")
    print("\n".join(map(plain, lines)))
    return 0
