"""Serve the page on loopback. Its addresses are fixed, so no other file can be asked for."""

import importlib.resources
import math
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from airmeans.results.glance import Glance
from airmeans.watch.folder_view import FolderView
from common.errors import InputError
from common.jobs.file_names import REPORT
from common.signals import StopRequest

HOST, USUAL_PORT = "127.0.0.1", 5580
_LINGER_S, _LAST_LOOK_S = 120.0, 5.0  # a hidden tab asks once a minute
_REPORT_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FILES = {
    "/": ("airmeans.watch", "page.html", "text/html"),
    "/page.js": ("airmeans.watch", "page.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}


def listen(port: int | None) -> socket.socket:
    """Without a `port`, the usual one if it is free, so that an open page finds it again."""
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return socket.create_server((HOST, 0))
        raise InputError(
            f"Cannot listen on port {port}: {error}.", "Choose another --port."
        ) from None


def serve(folder: Path, listener: socket.socket, stop: StopRequest) -> None:
    view, asked_s = FolderView(folder), -math.inf

    async def state(request: Request) -> Response:
        nonlocal asked_s
        asked_s = time.monotonic()
        return Response(msgspec.json.encode(view.state()), 200, _HEADERS, "application/json")

    def report(request: Request) -> Response:
        page = Glance(folder).read(REPORT, Path.read_bytes)
        policy = {"Content-Security-Policy": _REPORT_POLICY}
        return Response(page, 200 if page else 404, _HEADERS | policy, "text/html")

    routes = [Route(path, _constant(*source)) for path, source in _FILES.items()]
    routes += [Route("/state.json", state), Route(f"/{REPORT}", report)]
    # A foreign name that resolves to loopback must not let its own pages read this one.
    own_host = Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])
    app = Starlette(routes=routes, middleware=[own_host])
    config = uvicorn.Config(app, log_level="error", lifespan="off", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    while thread.is_alive() and not stop.wait(0.5):
        pass
    stopped_s = time.monotonic()
    # With no signal, the run that started this was killed: stay for as long as someone looks.
    while thread.is_alive() and not stop.exit_status:
        if time.monotonic() > max(asked_s, stopped_s) + _LINGER_S:
            break
        time.sleep(0.2)
    stopped_s = time.monotonic()
    while time.monotonic() - _LAST_LOOK_S < asked_s < stopped_s:  # an open page gets the last state
        time.sleep(0.05)
    server.should_exit = True
    thread.join()


def _constant(package: str, name: str, kind: str) -> Callable[[Request], Response]:
    content = importlib.resources.files(package).joinpath(name).read_bytes()
    return lambda request: Response(content, media_type=kind, headers=_HEADERS)
