import argparse
import contextlib
import json

from airmeans.cli.options import add_security_arguments, add_set_argument
from common.errors import InputError, plain
from common.signals import stop_on_signals

HELP = "run the simulated air, which sums the samples of simulated radios"
EXAMPLE = """airmeans air --set air.preset=lab
airmeans air --virtual-pluto hub --virtual-pluto alpha --pluto-bind 127.0.0.1:30500"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    add_security_arguments(parser)
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    with stop_on_signals(follow_parent=args.follow_parent) as stop, contextlib.ExitStack() as stack:
        import zmq

        from airmeans.cli.options import settings_from
        from airmeans.experiment.defaults import with_air_resolved
        from common.protocol.keys import read_keys
        from common.protocol.sockets import (
            Security,
            bound_endpoint,
            is_loopback,
            listening,
            split_endpoint,
        )
        from hardware.air.client import DEFAULT_AIR
        from hardware.air.server import serve_air
        from hardware.air.simulated_air import SimulatedAir
        from hardware.backends import AIR_BACKENDS
        from hardware.pluto.emulator import VirtualPluto

        settings = settings_from(args)
        # The testbed's own air is on a private loopback port, and its nodes hold no keys.
        keys = None if args.follow_parent else read_keys(settings.network.keys)
        security = Security(keys, settings.network.insecure)
        host, port = split_endpoint(args.pluto_bind)
        if args.virtual_pluto and not (is_loopback(host) or security.insecure):
            raise InputError(
                f"A virtual Pluto on {host} would obey anyone: its protocol has no keys.",
                "Keep it on 127.0.0.1, or accept the risk with --insecure.",
            )
        air = SimulatedAir(with_air_resolved(settings).air, settings.seed, settings.radio)
        named = settings.radio.address if settings.radio.backend in AIR_BACKENDS else None
        endpoint = args.air_bind or named or DEFAULT_AIR
        socket = stack.enter_context(listening(zmq.REP, endpoint, security))
        first_port = 0 if port == "*" else int(port)
        channels = min(settings.channel.antennas, 2)
        plutos = {
            name: stack.enter_context(
                VirtualPluto(air, name, host, first_port and first_port + n, channels)
            ).uri
            for n, name in enumerate(args.virtual_pluto)
        }
        if args.follow_parent:
            print(json.dumps({"air": bound_endpoint(socket), "plutos": plutos}), flush=True)
        else:
            lines = [f"Virtual Pluto {plain(name)}: {uri}" for name, uri in plutos.items()]
            print(
                f"The air ({settings.air.preset}): {bound_endpoint(socket)}",
                *lines,
                sep="\n",
                flush=True,
            )
        serve_air(socket, security, air, stop)
    return 0
