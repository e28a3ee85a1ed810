"""Every command's flags. Nothing heavy is imported here, so that help is instant.

A command's docstring is its help, and then its examples.
"""

import argparse
from argparse import ArgumentParser as Parser
from pathlib import Path

NODE_FLAGS = {
    "--name": ("name", "NAME", "this node's name"),
    "--server": ("server", "ADDRESS", "default: tcp://127.0.0.1:5570"),
    "--data": ("data.file", "FILE", "its points (default: its share of the built-in data)"),
    "--columns": ("data.columns", "A,B,...", "the features (default: all numeric)"),
    "--device-column": ("data.device_column", "NAME", "use the rows that name this node"),
    "--labels": ("labels", "FILE", "write each row's cluster here when the run ends"),
    "--allow": ("allow", "LIST", "of audit, telemetry, census, sizes; or none. Default: all"),
    "--max-epsilon": ("max_epsilon", "E", "private runs only, and this much in all, for ever"),
    "--ledger": ("ledger", "FILE", "keeps what was spent (default: beside the data)"),
    "--backend": ("radio.backend", "B", "loopback (default), pluto, usrp, virtual-pluto, ..."),
    "--address": ("radio.address", "ADDRESS", "of the radio, or of the simulated air"),
    "--carrier": ("radio.carrier_hz", "HZ", "the only frequency that it may transmit on"),
    "--max-tx-gain": ("radio.max_tx_gain_db", "DB", "a ceiling that the server cannot lift"),
}


def _simulate(parser: Parser) -> None:
    """run an experiment in one process, on a per-tone model of the air

    airmeans simulate mall --set channel.model=selective
    airmeans simulate --data shops.csv --device-column city --columns x,y --clusters 8
    """
    _add_experiment_flags(parser)
    _add_run_flags(parser)


def _testbed(parser: Parser) -> None:
    """run an experiment as OFDM samples, with one process per device on this machine

    airmeans testbed bench --set air.preset=lab
    airmeans testbed --data shops.csv --device-column city --clusters 8
    """
    _add_experiment_flags(parser)
    _add_run_flags(parser)


def _server(parser: Parser) -> None:
    """run the server, for nodes that you start yourself

    airmeans server lab/server/experiment.yaml --out runs/night
    airmeans server --devices 3 --columns x,y --clusters 8
    """
    _add_experiment_flags(parser, data=False)
    _add_network_flags(parser)
    _add_run_flags(parser)


def _node(parser: Parser) -> None:
    """run one device: it keeps its points, and transmits its update

    airmeans node lab/nodes/alpha/node.yaml
    airmeans node --name alpha --data alpha.csv --server tcp://127.0.0.1:5570
    """
    parser.add_argument(
        "settings", nargs="?", metavar="FILE", help="a node.yaml; flags override it"
    )
    for flag, (key, metavar, text) in NODE_FLAGS.items():
        parser.add_argument(flag, dest=key, metavar=metavar, help=text)
    _add_security_flags(parser)
    _add_set_flags(parser)


def _air(parser: Parser) -> None:
    """run the simulated air, which sums the samples of simulated radios

    airmeans air --set air.preset=lab
    airmeans air --virtual-pluto hub --virtual-pluto alpha --pluto-bind 127.0.0.1:30500
    """
    parser.add_argument(
        "experiment", nargs="?", metavar="EXPERIMENT", help="gives `air` and `seed`"
    )
    parser.add_argument(
        "--bind",
        dest="air_bind",
        metavar="ADDRESS",
        help="default: radio.address, or tcp://127.0.0.1:5571",
    )
    parser.add_argument(
        "--virtual-pluto", action="append", default=[], metavar="NAME", help="also serve one"
    )
    parser.add_argument(
        "--pluto-bind",
        default="127.0.0.1:0",
        metavar="HOST:PORT",
        help="the first virtual Pluto's; the others count up (default: free loopback ports)",
    )
    _add_security_flags(parser)
    _add_set_flags(parser)


def _init(parser: Parser) -> None:
    """write a lab: an experiment file, and keys and settings for the server and each node

    airmeans init lab --nodes alpha,beta,gamma
    airmeans init lab --nodes a,b --server 192.0.2.10:5570 --backend pluto --carrier 915e6
    """
    parser.add_argument("folder", nargs="?", default="lab", type=Path, metavar="DIR")
    parser.add_argument(
        "--nodes", default="alpha,beta,gamma", metavar="A,B,...", help="their names"
    )
    parser.add_argument(
        "--server", default="127.0.0.1:5570", metavar="IP:PORT", help="as the nodes reach it"
    )
    parser.add_argument("--backend", default="loopback", metavar="B", help="such as pluto or usrp")
    parser.add_argument("--carrier", metavar="HZ", help="a frequency that you may use")


def _keys(parser: Parser) -> None:
    """list the nodes of a lab from `init`, add one, or revoke one's key

    airmeans keys lab --add delta
    airmeans keys lab --revoke beta
    """
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that holds server/")
    change = parser.add_mutually_exclusive_group()
    change.add_argument("--add", metavar="NAME", help="list a new key, and write its node's folder")
    change.add_argument("--revoke", metavar="NAME", help="a running server turns it away too")


def _doctor(parser: Parser) -> None:
    """check the radio libraries, and one radio or all of a lab file's, without transmitting

    airmeans doctor
    airmeans doctor --backend pluto --address ip:192.168.3.1
    airmeans doctor lab.yaml
    """
    parser.add_argument("experiment", nargs="?", metavar="EXPERIMENT", help="a lab file")
    parser.add_argument("--backend", metavar="B", help="pluto, usrp, or a virtual one")
    parser.add_argument("--address", metavar="A", help="check only the radio at this address")
    _add_set_flags(parser)


def _mute(parser: Parser) -> None:
    """silence a radio that a killed program left on

    airmeans mute --backend pluto --address ip:192.168.3.1
    airmeans mute lab.yaml
    """
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="a node.yaml or a lab file: mute all its radios"
    )
    parser.add_argument("--backend", metavar="B", help="pluto, usrp, virtual-pluto or your own")
    parser.add_argument("--address", metavar="A", help="the radio's address")


def _scan(parser: Parser) -> None:
    """listen over a range of frequencies, without transmitting, and name the quietest carrier

    airmeans scan --from 902MHz --to 928MHz --set air.preset=busy
    airmeans scan --backend pluto --address ip:192.168.2.1 --from 868.3MHz --save
    """
    parser.add_argument(
        "experiment", nargs="?", metavar="EXPERIMENT", help="gives the radio and the sample rate"
    )
    parser.add_argument("--from", dest="first", required=True, metavar="HZ", help="such as 902MHz")
    parser.add_argument("--to", dest="last", metavar="HZ", help="default: one carrier, at --from")
    parser.add_argument("--seconds", type=float, default=2, help="on each carrier; default: 2")
    parser.add_argument("--save", action="store_true", help="keep each carrier's samples, as SigMF")
    parser.add_argument("--backend", metavar="NAME", help="overrides radio.backend")
    parser.add_argument("--address", metavar="ADDRESS", help="overrides radio.address")
    _add_security_flags(parser)
    _add_set_flags(parser)
    parser.add_argument("--out", metavar="DIR", help="the folder to write (default: new, in runs/)")


def _calibrate(parser: Parser) -> None:
    """find each node's frequency offset, level the powers and set the receive gain

    airmeans calibrate bench --set air.preset=lab
    """
    _add_bench_flags(parser)


def _linktest(parser: Parser) -> None:
    """sum known values over the air, and say whether the bench is good

    airmeans linktest bench --set air.preset=lab
    """
    _add_bench_flags(parser)
    parser.add_argument("--trials", type=int, default=40, metavar="N", help="default: 40")
    parser.add_argument("--values", type=int, default=50, metavar="Q", help="a trial; default: 50")
    parser.add_argument(
        "--encoding",
        default="numerals",
        metavar="NAME",
        help="numerals (default), two-tone, offset, vote or your own",
    )


def _radiotest(parser: Parser) -> None:
    """transmit tones, to check that a lab file's radios keep the promises of a driver

    airmeans radiotest lab.yaml --plugin my_radio.py
    """
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a lab file, with its nodes")
    _add_set_flags(parser)


def _replay(parser: Parser) -> None:
    """decode a recorded run again, with no radio

    airmeans testbed bench --set radio.record=true --out runs/taped
    airmeans replay runs/taped
    airmeans replay runs/taped --set radio.cut_packets=false
    """
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run made with radio.record")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the result and replay.html here"
    )
    _add_set_flags(parser)


def _watch(parser: Parser) -> None:
    """show a run folder live in the browser: the spectrum, the nodes and the centroids

    airmeans watch runs/bench-1
    airmeans testbed bench --set air.preset=busy --watch
    """
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, going or finished")
    parser.add_argument("--port", type=int, metavar="N", help="default: 5580, or any that is free")


def _report(parser: Parser) -> None:
    """write a run's report.html again, also for a run that is unfinished

    airmeans report runs/mall-1
    """
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--data", metavar="FILE", help="where the run's data is now, if it has moved"
    )


def _sweep(parser: Parser) -> None:
    """run a grid of settings and seeds, or remake the paper's figures

    airmeans sweep mall --grid channel.snr_db=0,10,20 --grid numerals.digits=1,2 --out snr
    airmeans sweep --set job=sums --set rounds=20 --grid channel.snr_db=0,10 --fidelity testbed
    airmeans sweep paper --out figures
    """
    _add_experiment_flags(parser)
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="try each of these values; repeat it for more keys",
    )
    parser.add_argument(
        "--fidelity", choices=("simulate", "testbed"), help="testbed: one at a time, on the bench"
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="runs per point (default: 8)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")
    _add_folder_flags(parser)


_COMMANDS = (
    _simulate, _testbed, _server, _node, _air, _init, _keys, _doctor, _mute, _scan, _calibrate,
    _linktest, _radiotest, _replay, _watch, _report, _sweep,
)  # fmt: skip
COMMANDS = {command.__name__[1:]: command for command in _COMMANDS}


def build_parser() -> Parser:
    parser = Parser(
        prog="airmeans",
        description="Federated k-means with non-coherent over-the-air computation.",
        epilog="example:\n  airmeans simulate mall",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(metavar="COMMAND", dest="command")
    for name, add_flags in COMMANDS.items():
        text, *examples = map(str.strip, (add_flags.__doc__ or name).strip().splitlines())
        command = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog="example:" + "\n  ".join(examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later release adds a flag
        )
        add_flags(command)
        text = "load your own jobs, tasks, encodings, schemes or radios"
        command.add_argument(
            "--plugin", action="append", default=[], metavar="FILE_OR_MODULE", help=text
        )
        # For the testbed's children alone.
        command.add_argument("--import-path", action="append", default=[], help=argparse.SUPPRESS)
        command.add_argument("--follow-parent", action="store_true", help=argparse.SUPPRESS)
    return parser


def _add_experiment_flags(parser: Parser, *, data: bool = True) -> None:
    parser.add_argument(
        "experiment",
        nargs="?",
        metavar="EXPERIMENT",
        help="a YAML file, or a built-in name: mall or bench",
    )
    devices = parser.add_mutually_exclusive_group()
    if data:
        parser.add_argument("--data", metavar="FILE", help="a table, or a folder of one per device")
        devices.add_argument("--device-column", metavar="NAME", help="names each row's device")
    devices.add_argument("--devices", type=int, metavar="K", help="the number of devices")
    parser.add_argument("--columns", metavar="A,B,...", help="the features (default: all numeric)")
    parser.add_argument("--clusters", type=int, metavar="C", help="the number of centroids")
    parser.add_argument("--init", metavar="FILE", help="first centroids, like centroids.csv")
    parser.add_argument(
        "--standardize", action="store_true", default=None, help="give all features equal weight"
    )
    _add_set_flags(parser)


def _add_set_flags(parser: Parser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override any setting"
    )


def _add_security_flags(parser: Parser) -> None:
    parser.add_argument("--keys", metavar="DIR", help="a keys folder from `airmeans init`")
    parser.add_argument(
        "--insecure", action="store_true", default=None, help="go beyond loopback without keys"
    )


def _add_network_flags(parser: Parser) -> None:
    parser.add_argument("--bind", metavar="ADDRESS", help="default: tcp://127.0.0.1:5570")
    _add_security_flags(parser)


def _add_folder_flags(parser: Parser, *, resume: bool = True) -> None:
    parser.add_argument("--out", metavar="DIR", help="the folder to write (default: new, in runs/)")
    existing = parser.add_mutually_exclusive_group()
    if resume:
        existing.add_argument("--resume", action="store_true", help="carry on the run in --out")
    existing.add_argument("--overwrite", action="store_true", help="replace the run in --out")


def _add_run_flags(parser: Parser) -> None:
    _add_folder_flags(parser)
    parser.add_argument("--watch", action="store_true", help="also serve the live page")


def _add_bench_flags(parser: Parser) -> None:
    _add_experiment_flags(parser)
    parser.add_argument(
        "--remote", action="store_true", help="wait for nodes that you start, as `server` does"
    )
    _add_network_flags(parser)
    _add_folder_flags(parser, resume=False)
