"""What `calibrate` and `linktest` share: getting the nodes calibrated, and the verdict."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from airmeans.cli import options
from common.errors import plain
from common.signals import stop_on_signals

if TYPE_CHECKING:
    from edge_server.link.radio_link import RadioLink


def add_bench_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment_arguments(parser)
    parser.add_argument(
        "--remote", action="store_true", help="wait for nodes that you start, as `server` does"
    )
    options.add_network_arguments(parser)
    options.add_folder_arguments(parser, resume=False)


def check_bench(args: argparse.Namespace, trial: Callable[["RadioLink", Path], list[str]]) -> int:
    """`trial` gets the calibrated bench and the folder, and returns what is wrong."""
    with stop_on_signals() as stop:
        from airmeans.experiment.defaults import resolved
        from airmeans.lab.runs import bench_site
        from airmeans.report import write_report
        from airmeans.results.run import load_run
        from common.phy.encodings import ENCODINGS
        from common.storage import write_json
        from edge_server.control.orders import Stopped
        from edge_server.main import assembled, calibrated
        from edge_server.run.loop import Control
        from edge_server.store import run_folder
        from edge_server.store.air_log import logging_air

        settings, control = resolved(options.settings_from(args)), Control(stop)
        needs = (ENCODINGS[args.encoding].need,) if "encoding" in args else ()
        destination = options.destination_from(args, args.command)
        try:
            with (
                run_folder.claim(destination, settings, args.command) as folder,
                bench_site(settings, control, needs, args.plugin_flags, remote=args.remote) as site,
                assembled(site, control) as (dispatcher, receiver),
            ):
                link = calibrated(dispatcher, receiver, control)
                folder.begin(settings)
                with logging_air(folder.path, link, control.nodes):
                    causes = trial(link, folder.path)
                write_json(folder.path / run_folder.CALIBRATION, link.calibration)
                if args.command == "linktest":
                    write_report(load_run(folder.path), None)
        except Stopped:
            print("Stopped.")
            return stop.exit_status or 1
    print(plain(f"Results: {destination.path}"))
    print("FAIL" if causes else "PASS", *(f"  {plain(cause)}" for cause in causes), sep="\n")
    return 1 if causes else 0


def print_nodes(link: "RadioLink", nodes: dict[str, dict[str, float]]) -> None:
    calibration = link.calibration
    print(
        f"The server's receive gain is {calibration.rx_gain_db:g} dB. "
        f"Each node aims at {calibration.snr_db:.1f} dB over the noise."
    )
    spacing_hz = calibration.sample_rate_hz / calibration.fft_size
    width = max([4, *(len(plain(name)) for name in nodes)])
    print(f"{'node':{width}}  crystal error  after correction  transmit gain  off target  fading")
    for name, node in nodes.items():
        print(
            f"{plain(name):{width}}  {node['offset_ppm']:+9.2f} ppm"
            f"  {node['residual_spacings'] * spacing_hz:+13.0f} Hz  {node['gain_db']:10.2f} dB"
            f"  {node['power_db']:+7.1f} dB  {node['fading'] ** 0.5:6.0%}"
        )
