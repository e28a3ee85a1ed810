"""A bare peer of the server, whose keys may be refused."""

import contextlib

import zmq

from common.protocol.sockets import Security, client_socket


def peer_that_sent(data, endpoint, keys, stack):
    """Its socket, which is open until `stack` closes."""
    context = stack.enter_context(zmq.Context())
    socket = client_socket(context, zmq.DEALER, endpoint, Security(keys))
    stack.callback(socket.close, 0)
    socket.connect(endpoint)
    # Once refused, a socket has no peer left, and a blocking send would wait for ever.
    with contextlib.suppress(zmq.Again):
        socket.send(data, zmq.NOBLOCK)
    return socket
