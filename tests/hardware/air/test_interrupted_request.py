"""Ctrl-C, or a call that is given up, can cut a request to the air off at any point."""

import contextlib
import itertools
import sys
import threading

import zmq

from common.protocol import sockets
from hardware.air.remote import AirClient, serve_air
from tests.hardware.air.test_air import air_with


def is_cut_off(action, step):
    """Interrupts it at that one of the points where Python looks for a signal."""
    steps = itertools.count()

    def profile(frame, event, _):
        is_ours = "remote.py" in frame.f_code.co_filename + frame.f_back.f_code.co_filename
        if is_ours and event in ("call", "c_return") and next(steps) == step:
            raise KeyboardInterrupt

    try:
        sys.setprofile(profile)
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


def test_the_next_request_is_answered(recwarn):
    security, stop = sockets.Security(), threading.Event()
    with sockets.listening(zmq.REP, "tcp://127.0.0.1:*", security) as socket:
        endpoint = sockets.bound_endpoint(socket)
        server = threading.Thread(target=serve_air, args=(socket, security, air_with(), stop))
        server.start()
        try:
            for step in itertools.count():
                with contextlib.closing(AirClient(endpoint, security)) as client:
                    if not is_cut_off(client.clock_s, step):
                        break
                    assert client.clock_s() >= 0
        finally:
            stop.set()
            server.join()
    assert step > 8
