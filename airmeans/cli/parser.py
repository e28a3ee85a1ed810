"""Every command's help, examples and flags. Nothing heavy is imported, so that help is instant."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

Flag = tuple[str, dict[str, Any]]  # as `add_argument` takes it
Flags = list[Flag | list[Flag]]  # those in an inner list exclude each other
SETTING = "setting."  # before the key, where a flag's value is kept


class Command(NamedTuple):
    help: str
    examples: list[str]
    flags: Flags


def _flag(name: str, metavar: str | None, text: str | None, **options: Any) -> Flag:
    """Without a `metavar` it is a switch."""
    kind = {"metavar": metavar} if metavar else {"action": "store_true"}
    return name, kind | {"help": text} | options


def _setting(name: str, key: str, metavar: str | None, text: str, **options: Any) -> Flag:
    """A short way to write `--set key=...`."""
    return _flag(name, metavar, text, dest=SETTING + key, default=None, **options)


def _repeatable(name: str, metavar: str, text: str) -> Flag:
    return _flag(name, metavar, text, action="append", default=[])


def _experiment(text: str) -> Flag:
    return _flag("experiment", "EXPERIMENT", text, nargs="?")


def _folder(text: str) -> Flag:
    return _flag("folder", "DIR", text, type=Path)


def _security(section: str) -> Flags:
    return [
        _setting("--keys", f"{section}keys", "DIR", "a keys folder from `airmeans init`"),
        _setting("--insecure", f"{section}insecure", None, "go beyond loopback without keys"),
    ]


_ENCODINGS = "numerals (default), two-tone, offset, vote, dither or your own"
_USUAL_SERVER = "default: tcp://127.0.0.1:5570"
_SWEPT = ("simulate", "testbed")
_SET = _repeatable("--set", "KEY=VALUE", "override any setting")
_ANY_EXPERIMENT = _experiment("a YAML file, or a built-in name: mall, bench or digits")
_DEVICES = _setting("--devices", "data.devices", "K", "the number of devices", type=int)
_COLUMNS = _setting("--columns", "data.columns", "A,B,...", "the features (default: all numeric)")
_CLUSTERING: Flags = [
    _COLUMNS,
    _setting("--clusters", "clusters", "C", "the number of centroids", type=int),
    _setting("--init", "init", "FILE", "first centroids, like centroids.csv"),
    _setting("--standardize", "data.standardize", None, "give all features equal weight"),
]
_DEVICE_COLUMN = "--device-column", "data.device_column", "NAME"
_EXPERIMENT: Flags = [
    _ANY_EXPERIMENT,
    _setting("--data", "data.file", "FILE", "a table, or a folder of one per device"),
    [_setting(*_DEVICE_COLUMN, "names each row's device"), _DEVICES],
    *_CLUSTERING,
    _SET,
]
_SECURITY = _security("network.")
_NETWORK: Flags = [_setting("--bind", "network.bind", "ADDRESS", _USUAL_SERVER), *_SECURITY]
_RADIO: Flags = [
    _setting("--backend", "radio.backend", "B", "pluto, usrp, soapy, a virtual one or your own"),
    _setting("--address", "radio.address", "ADDRESS", "use only the radio at this address"),
]
_OF_A_NODE = [
    ("--name", "name", "NAME", "this node's name"),
    ("--server", "server", "ADDRESS", _USUAL_SERVER),
    ("--data", "data.file", "FILE", "its points (default: its share of the built-in data)"),
    (*_DEVICE_COLUMN, "use the rows that name this node"),
    ("--labels", "labels", "FILE", "write each row's cluster here when the run ends"),
    ("--allow", "allow", "LIST", "of audit, telemetry, census, sizes; or none. Default: all"),
    ("--max-epsilon", "max_epsilon", "E", "private runs only, and this much in all, for ever"),
    ("--ledger", "ledger", "FILE", "keeps what was spent (default: beside the data)"),
    ("--backend", "radio.backend", "B", "loopback (default), pluto, usrp, soapy, ..."),
    ("--address", "radio.address", "ADDRESS", "of the radio, or of the simulated air"),
    ("--carrier", "radio.carrier_hz", "HZ", "the only frequency that it may transmit on"),
    ("--max-tx-gain", "radio.max_tx_gain_db", "DB", "a ceiling that the server cannot lift"),
]
_OUT = _flag("--out", "DIR", "the folder to write (default: new, in runs/)")
_OVERWRITE = _flag("--overwrite", None, "replace the run in --out")
_FOLDER: Flags = [_OUT, [_flag("--resume", None, "carry on the run in --out"), _OVERWRITE]]
_RUN: Flags = [*_FOLDER, _flag("--watch", None, "also serve the live page")]
_REMOTE = _flag("--remote", None, "wait for nodes that you start, as `server` does")
_BENCH: Flags = [*_EXPERIMENT, _REMOTE, *_NETWORK, _OUT, _OVERWRITE]
_OF_EVERY_COMMAND: Flags = [
    _repeatable(
        "--plugin", "FILE_OR_MODULE", "load your own models, jobs, tasks, schemes, radios, ..."
    ),
    # For the testbed's children alone.
    _repeatable("--import-path", "DIR", argparse.SUPPRESS),
    _flag("--follow-parent", None, argparse.SUPPRESS),
]

COMMANDS = {
    "simulate": Command(
        "run an experiment in one process, on a per-tone model of the air",
        [
            "mall --set channel.model=selective",
            "digits --set data.split=dirichlet",
            "--data shops.csv --device-column city --columns x,y --clusters 8",
        ],
        _EXPERIMENT + _RUN,
    ),
    "testbed": Command(
        "run an experiment as OFDM samples, with a process for each node on this machine",
        ["bench --set air.preset=lab", "--data shops.csv --device-column city --clusters 8"],
        _EXPERIMENT + _RUN,
    ),
    "server": Command(
        "run the server, for nodes that you start yourself",
        ["lab/server/experiment.yaml --out runs/night", "--devices 3 --columns x,y --clusters 8"],
        [_ANY_EXPERIMENT, _DEVICES, *_CLUSTERING, _SET, *_NETWORK, *_RUN],
    ),
    "node": Command(
        "run one node: it keeps its devices' points, and transmits their updates",
        [
            "lab/nodes/alpha/node.yaml",
            "--name alpha --data alpha.csv --server tcp://127.0.0.1:5570",
        ],
        [
            _flag("settings", "FILE", "a node.yaml; flags override it", nargs="?"),
            *(_setting(*each) for each in _OF_A_NODE),
            _COLUMNS,
            *_security(""),
            _SET,
        ],
    ),
    "air": Command(
        "run the simulated air, which sums the samples of simulated radios",
        [
            "--set air.preset=lab",
            "--virtual-pluto hub --virtual-pluto alpha --pluto-bind 127.0.0.1:30500",
        ],
        [
            _experiment("gives `air` and `seed`"),
            _flag("--bind", "ADDRESS", "default: radio.address, or port 5571"),
            _repeatable("--virtual-pluto", "NAME", "also serve one"),
            _flag("--pluto-bind", "HOST:PORT", "of the first; the others count up (default: free)"),
            *_SECURITY,
            _SET,
        ],
    ),
    "init": Command(
        "write a lab: an experiment file, and keys and settings for the server and each node",
        [
            "lab --nodes alpha,beta,gamma",
            "lab --nodes a,b --server 192.0.2.10:5570 --backend pluto --carrier 915e6",
        ],
        [
            _flag("folder", "DIR", None, nargs="?", default="lab", type=Path),
            _flag("--nodes", "A,B,...", "their names", default="alpha,beta,gamma"),
            _flag("--server", "IP:PORT", "as the nodes reach it", default="127.0.0.1:5570"),
            _setting("--backend", "radio.backend", "B", "such as pluto or usrp"),
            _setting("--carrier", "radio.carrier_hz", "HZ", "a frequency that you may use"),
        ],
    ),
    "keys": Command(
        "list the nodes of a lab from `init`, add one, or revoke one's key",
        ["lab --add delta", "lab --revoke beta"],
        [
            _folder("the folder that holds server/"),
            [
                _flag("--add", "NAME", "list a new key, and write its node's folder"),
                _flag("--revoke", "NAME", "a running server turns it away too"),
            ],
        ],
    ),
    "doctor": Command(
        "check the radio libraries, and one radio or all of a lab file's, without transmitting",
        ["", "--backend pluto --address ip:192.168.3.1", "lab.yaml"],
        [_experiment("a lab file"), *_RADIO, _SET],
    ),
    "mute": Command(
        "silence a radio that a killed program left on",
        ["--backend pluto --address ip:192.168.3.1", "lab.yaml"],
        [
            _flag("file", "FILE", "a node.yaml or a lab file: mute all its radios", nargs="?"),
            *_RADIO,
        ],
    ),
    "scan": Command(
        "listen over a range of frequencies, without transmitting, and name the quietest carrier",
        [
            "--from 902MHz --to 928MHz --set air.preset=busy",
            "--backend pluto --address ip:192.168.2.1 --from 868.3MHz --save",
        ],
        [
            _experiment("gives the radio and the sample rate"),
            _flag("--from", "HZ", "such as 902MHz", dest="first", required=True),
            _flag("--to", "HZ", "default: one carrier, at --from", dest="last"),
            _flag("--seconds", "S", "on each carrier; default: 2", type=float, default=2),
            _flag("--save", None, "keep each carrier's samples, as SigMF"),
            *_RADIO,
            *_SECURITY,
            _SET,
            _OUT,
        ],
    ),
    "calibrate": Command(
        "find each node's frequency offset, level the powers and set the receive gain",
        ["bench --set air.preset=lab"],
        _BENCH,
    ),
    "linktest": Command(
        "sum known values over the air, and say whether the bench is good",
        ["bench --set air.preset=lab"],
        [
            *_BENCH,
            _flag("--trials", "N", "default: 40", type=int, default=40),
            _flag("--values", "Q", "a trial; default: 50", type=int, default=50),
            _flag("--encoding", "NAME", _ENCODINGS, default="numerals"),
        ],
    ),
    "radiotest": Command(
        "transmit tones, to check that a lab file's radios keep the promises of a driver",
        ["lab.yaml --plugin my_radio.py"],
        [_flag("experiment", "EXPERIMENT", "a lab file, with its nodes"), _SET],
    ),
    "replay": Command(
        "decode a recorded run again, with no radio",
        ["runs/taped", "runs/taped --set radio.cut_packets=false"],
        [
            _folder("a run made with --set radio.record=true, or a failed link test"),
            _flag("--out", "DIR", "write the result and replay.html here", type=Path),
            _SET,
        ],
    ),
    "watch": Command(
        "show a run folder live in the browser: the spectrum, the nodes and the centroids",
        ["runs/bench-1"],
        [
            _folder("a run, going or finished"),
            _flag("--port", "N", "default: 5580, or any that is free", type=int),
        ],
    ),
    "report": Command(
        "write a run's report.html again, also for a run that is unfinished",
        ["runs/mall-1"],
        [
            _folder("a run folder"),
            _flag("--data", "FILE", "where its data is now, if it has moved"),
        ],
    ),
    "sweep": Command(
        "run a grid of settings and seeds, or remake the paper's figures",
        [
            "mall --grid channel.snr_db=0,10,20 --grid numerals.digits=1,2 --out snr",
            "--set job=sums --set rounds=20 --grid channel.snr_db=-10,0,10 --fidelity testbed",
            "paper --out figures",
        ],
        [
            *_EXPERIMENT,
            _repeatable("--grid", "KEY=V1,V2,...", "try each value; repeat it for more keys"),
            _flag("--fidelity", "F", "simulate, or testbed: one run at a time", choices=_SWEPT),
            _flag("--seeds", "N", "runs per point (default: 8)", type=int),
            [
                _flag("--workers", "N", "processes (default: one per core)", type=int),
                _flag("--scheduler", "ADDRESS", "use this Dask scheduler's workers"),
            ],
            *_FOLDER,
        ],
    ),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="airmeans",
        description="Federated k-means with non-coherent over-the-air computation.",
        epilog="example:\n  airmeans simulate mall",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(metavar="COMMAND", dest="command")
    for name, (text, examples, flags) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog="example:" + "".join(f"\n  airmeans {name} {each}" for each in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later release adds a flag
        )
        for entry in flags + _OF_EVERY_COMMAND:
            group = command.add_mutually_exclusive_group() if isinstance(entry, list) else command
            for flag, options in entry if isinstance(entry, list) else [entry]:
                group.add_argument(flag, **options)
    return parser
