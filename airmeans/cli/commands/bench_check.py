"""`calibrate` and `linktest`: get the nodes calibrated, try them, and give the verdict."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from airmeans.cli.options import destination_from, settings_from
from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import no_points
from airmeans.lab.runs import remote_site
from airmeans.lab.testbed import local_site
from airmeans.report import write_report
from airmeans.results.run import load_run
from common.data.sharing import devices_by_node
from common.errors import InputError, plain
from common.jobs import file_names as names
from common.phy.encodings import ENCODINGS, refuse_coherent
from common.signals import Stopped
from common.storage import write_csv, write_json
from edge_server.link.diagnosis import node_figures, node_troubles
from edge_server.link.linktest import run_linktest
from edge_server.link.preconditions import check_for_radios
from edge_server.link.radio_link import RadioLink
from edge_server.phy.by_products import UNSEEN_DB
from edge_server.run.engine import Control
from edge_server.run.radio_sums import radio_sums
from edge_server.store.air_log import logging_air
from edge_server.store.link_evidence import bench_facts, write_samples
from edge_server.store.run_folder import claim
from edge_server.store.status import keeping_status

_MAX_VALUES, _MAX_SUMS = 400_000, 10_000_000
_IN_DB = ("images", "server_images", "sidebands", "leak", "compression")


def run(args: argparse.Namespace) -> int:
    is_test = args.command == "linktest"
    if is_test and not (
        1 <= args.values <= _MAX_VALUES and 1 <= args.trials <= _MAX_SUMS // args.values
    ):
        raise InputError(
            f"--trials {args.trials} with --values {args.values} is out of range.",
            f"Use 1 to {_MAX_VALUES} values, at least one trial, and {_MAX_SUMS} sums at most.",
        )
    settings, control = resolved(settings_from(args)), Control(args.stop)
    needs = (ENCODINGS[args.encoding].need,) if is_test else ()
    refuse_coherent(args.encoding if is_test else "")
    destination = destination_from(args, args.command)
    try:
        with claim(destination, settings, args.command) as folder, contextlib.ExitStack() as stack:
            control.status.command = args.command
            stack.enter_context(keeping_status(folder, control.status, control.current))
            if args.remote:
                site = remote_site(settings, needs, 0, needs_data=False)
            else:
                devices = no_points(settings)
                check_for_radios(settings, len(devices_by_node(settings, devices.device_names)))
                site = local_site(settings, devices, control, needs, args.plugin_flags)
            sums = radio_sums(stack.enter_context(site), control, None)
            link = stack.enter_context(sums).calibrate()
            folder.begin(settings)
            control.status.phase = "running"
            with logging_air(folder.path, link):
                causes = _test(link, args, folder.path) if is_test else _show(link)
            write_json(folder.path / names.CALIBRATION, link.calibration)
            stack.close()  # the report is of a check that has ended
            write_report(load_run(folder.path))
    except Stopped:
        print("Stopped.")
        return control.stop.exit_status or 1
    print(plain(f"Results: {destination.path}"))
    print("FAIL" if causes else "PASS", *(f"  {plain(cause)}" for cause in causes), sep="\n")
    return 1 if causes else 0


def _show(link: RadioLink) -> list[str]:
    why = link.prove_frames()  # first, since its pilots refine the figures that are stored
    nodes = {name: node_figures(link, name, []) for name in sorted(link.calibration.nodes)}
    _print_nodes(link, nodes)
    print(plain(f"Long frames: {f'no, since {why}' if why else 'every node keeps in step'}."))
    return node_troubles(link, nodes)


def _test(link: RadioLink, args: argparse.Namespace, folder: Path) -> list[str]:
    test = run_linktest(link, args.trials, args.values, args.encoding)
    result = test.result
    write_json(folder / names.LINKTEST, result | {"bench": bench_facts(link)})
    if test.tones:
        write_samples(folder / names.RECORDING, link.settings, test, test.tones)
    rows = [
        (trial + 1, value, float(true_sum), float(test.estimates[trial, value]))
        for (trial, value), true_sum in np.ndenumerate(test.true_sums)
    ]
    write_csv(folder / names.SUMS, [("trial", "value", "true", "estimate"), *rows])
    _print_nodes(link, result["nodes"])
    if result["trials"]:
        _print_sums(result)
    if result["tones"]:
        print_tones(result["tones"])
    if result["seen"]:
        print("In the air:", *(f"  {text}" for text in result["seen"].values()), sep="\n")
    return list(result["causes"])


def _print_sums(result: dict[str, Any]) -> None:
    sender = "device" if "sharing" in result else "node"
    print(
        f"{result['trials']} times, each {sender} sent {result['values']} known values between "
        f"-1 and 1; {sum(result['retakes'].values())} captures were taken again.\n"
        f"  One {sender}'s tone stood {result['snr_db']:.1f} dB over the noise.\n"
        f"  The sums came out {1 + result['gain_error']:.2f} times their true size.\n"
        f"  A sum's typical (RMS) error was {result['rms_error']:.2f}. Theory allows "
        f"{result['law']:.2f} for the fading and noise\n  that were measured. One look at a sum "
        "is always rough: repeats and rounds average it out."
    )


def print_tones(levels: dict[str, dict[str, float]]) -> None:
    width = max([4, *(len(plain(name)) for name in levels)])
    print("Each node then sent a few tones alone. What else appeared:")
    print(f"{'node':{width}}", *(f"{x.replace('_', ' '):>13}" for x in (*_IN_DB, "drift")))
    for name, each in levels.items():
        cells = [
            f"{each[x]:+.0f} dB" if each.get(x, UNSEEN_DB) > UNSEEN_DB else "-" for x in _IN_DB
        ]
        cells.append(f"{each['drift']:.0f} Hz" if "drift" in each else "not heard")
        print(f"{plain(name):{width}}", *(f"{cell:>13}" for cell in cells))


def _print_nodes(link: RadioLink, nodes: dict[str, dict[str, float]]) -> None:
    calibration, sharing = link.calibration, link.shared.account().get("sharing")
    sender = "device" if sharing else "node"
    if sharing:
        print(sharing["statement"])
    print(
        f"The server's receive gain is {calibration.rx_gain_db:g} dB. "
        f"Each {sender} aims at {calibration.snr_db:.1f} dB over the noise."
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
