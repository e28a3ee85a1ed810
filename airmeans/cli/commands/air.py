import argparse
import contextlib
import json
import sys

import zmq

from airmeans.cli.options import settings_from
from airmeans.experiment.defaults import with_air_resolved
from common.errors import InputError, plain
from common.protocol import sockets
from common.protocol.keys import read_keys
from hardware.air.remote import DEFAULT_AIR, serve_air
from hardware.air.simulated_air import SimulatedAir
from hardware.backends import AIR_BACKENDS
from hardware.pluto.emulator import VirtualPluto


def run(args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        settings = settings_from(args)
        # The testbed's own air is on a private loopback port, and its nodes hold no keys.
        keys = None if args.follow_parent else read_keys(settings.network.keys)
        security = sockets.Security(keys, settings.network.insecure)
        host, port = sockets.split_endpoint(args.pluto_bind or "127.0.0.1:0")
        if args.virtual_pluto and not (sockets.is_loopback(host) or security.insecure):
            raise InputError(
                f"A virtual Pluto on {host} would obey anyone: its protocol has no keys.",
                "Keep it on 127.0.0.1, or accept the risk with --insecure.",
            )
        air = SimulatedAir(with_air_resolved(settings).air, settings.seed, settings.radio)
        named = settings.radio.address if settings.radio.backend in AIR_BACKENDS else None
        endpoint = args.bind or named or DEFAULT_AIR
        socket = stack.enter_context(sockets.listening(zmq.REP, endpoint, security))
        first_port = 0 if port == "*" else int(port)
        channels = min(settings.channel.antennas, 2)
        plutos = {
            name: stack.enter_context(
                VirtualPluto(air, name, host, first_port and first_port + n, channels)
            ).uri
            for n, name in enumerate(args.virtual_pluto)
        }
        if args.follow_parent:
            print(json.dumps({"air": sockets.bound_endpoint(socket), "plutos": plutos}))
        else:
            print(f"The air ({settings.air.preset}): {sockets.bound_endpoint(socket)}")
            for name, uri in plutos.items():
                print(f"Virtual Pluto {plain(name)}: {uri}")
        sys.stdout.flush()
        serve_air(socket, security, air, args.stop)
    return 0
