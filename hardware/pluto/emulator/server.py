"""The text protocol of iiod 0.x over TCP: one control connection, and one more per buffer."""

import contextlib
import errno
import hashlib
import math
import socket
import threading
import time
from typing import BinaryIO, Self

from common.errors import RadioError
from hardware.air.port import AirPort, usb_time_s
from hardware.pluto.connection import AIR_CLOCK
from hardware.pluto.emulator.device import MAX_BLOCK_BYTES, Device
from hardware.pluto.emulator.transceiver import ADC, DAC, IDS, NAMES, describe, refusal

KEEPALIVE_S = 70.0  # iiod probes a silent peer after 10 s, and then six times in a minute
_MAX_LINE_BYTES = 1024
_MAX_CONNECTIONS = 32
_MASKS = ["00000003", "0000000f"]  # I and Q, of one channel or of two


class VirtualPluto:
    """Serves in threads while it is entered. `faults` and the cable are for rehearsing trouble."""

    def __init__(
        self, air: AirPort, name: str, host: str = "127.0.0.1", port: int = 0, channels: int = 1
    ) -> None:
        """With two `channels` it is a Pluto in its 2r2t mode."""
        self._air, self.device = air, Device(air, name, channels)
        self.requests = 0  # that were answered
        self.faults = self.device.faults
        self.serial = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:34]
        self._lock = threading.Lock()
        self._connections: dict[socket.socket, threading.Thread] = {}
        self._opened: set[tuple[socket.socket, str]] = set()  # by a client, a device
        self._pulled_at_s = math.inf
        self._stopping = threading.Event()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._listener = socket.create_server((host, port), family=family)
        except (OSError, OverflowError) as error:
            raise RadioError(
                f"A virtual Pluto cannot listen on {host} port {port}: {error}.",
                "Choose another port.",
            ) from None
        port = self._listener.getsockname()[1]
        self.uri = f"ip:[{host}]:{port}" if ":" in host else f"ip:{host}:{port}"
        self._acceptor = threading.Thread(target=self._accept, name="virtual Pluto", daemon=True)

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        with self._lock:
            self.device.switch_off()
        self.hang_up()
        with self._lock:
            self.device.switch_off()  # again, after any command that was under way

    def pull_cable(self) -> None:
        """Answer nothing, and loop on until the keepalive fails, as one with its own power does."""
        self._pulled_at_s = time.monotonic()

    def plug_in(self) -> None:
        self.hang_up()
        self._pulled_at_s = math.inf

    def hang_up(self) -> None:
        """End every connection, which destroys its buffers."""
        for connection, thread in list(self._connections.items()):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()

    def _accept(self) -> None:
        self._listener.settimeout(0.5)  # not every system wakes `accept` on a shutdown
        while not self._stopping.is_set():
            if time.monotonic() > self._pulled_at_s + KEEPALIVE_S:
                self.hang_up()
            with contextlib.suppress(OSError):
                connection, _ = self._listener.accept()
                if len(self._connections) >= _MAX_CONNECTIONS:
                    connection.close()
                    continue
                thread = threading.Thread(target=self._serve, args=(connection,), daemon=True)
                with self._lock:
                    thread.start()
                    self._connections[connection] = thread

    def _serve(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as reader:
            with contextlib.suppress(OSError, EOFError):
                # libiio sets this too. With it at both ends, no write waits for a delayed ACK.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while (line := reader.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
                    words = [IDS.get(x, x) for x in line.decode("ascii", "replace").split()]
                    if words and self._pulled_at_s == math.inf:
                        connection.sendall(self._reply(connection, reader, words))
            with self._lock:
                self._connections.pop(connection, None)
                for device in (ADC, DAC):
                    self._opened.discard((connection, device))
                    self.device.close(connection, device)

    def _reply(self, client: socket.socket, reader: BinaryIO, words: list[str]) -> bytes:
        words[0] = words[0].upper()
        try:
            payload = self._payload(client, reader, words)
            while words[0] == "READBUF" and self.faults.endless_reads:
                client.sendall(b"\n")
                self._stopping.wait(0.02)
            with self._lock:
                self.requests += words != ["EXIT"]
                if words[-1] not in ("EXIT", AIR_CLOCK):
                    moved = int(words[-1]) if words[0] in ("READBUF", "WRITEBUF") else 0
                    self._air.charge(usb_time_s(1, min(max(moved, 0), MAX_BLOCK_BYTES) // 4))
                return self._obey(client, words, payload)
        except KeyError:
            return b"%d\n" % -errno.ENOENT
        except ValueError:
            return b"%d\n" % -errno.EINVAL
        except OSError as error:
            return b"%d\n" % -(error.errno or errno.EIO)

    def _payload(self, client: socket.socket, reader: BinaryIO, words: list[str]) -> bytes:
        if words[0] not in ("WRITE", "WRITEBUF"):
            return b""
        size = int(words[-1])
        if not 0 <= size <= MAX_BLOCK_BYTES:
            raise EOFError  # there is no telling where the next command starts
        if words[0] == "WRITEBUF":
            self.device.buffer_of(client, words[1], DAC)
            client.sendall(b"0\n")
        payload = reader.read(size)
        if len(payload) < size:
            raise EOFError
        return payload

    def _obey(self, client: socket.socket, words: list[str], payload: bytes) -> bytes:
        chip = self.device.transceiver
        match words:
            case [command, device, *_] if command != "TIMEOUT" and device not in NAMES:
                raise refusal(errno.ENODEV)
            case [_, _, "INPUT" | "OUTPUT", *_] if " ".join(words[1:4]) not in chip.attributes:
                raise refusal(errno.ENXIO)
            case ["GETTRIG", _]:
                raise refusal(errno.ENOENT)
            case ["READ", *owner, name]:
                return _counted(self.device.read(" ".join(owner), name).encode() + b"\0")
            case ["WRITE", *owner, name, _]:
                self.device.write(" ".join(owner), name, payload.rstrip(b"\0\n").decode("ascii"))
            case ["OPEN", device, samples, mask, *kind]:
                channels = _MASKS.index(mask) + 1
                self.device.open(client, device, int(samples), kind == ["CYCLIC"], channels)
                self._opened.add((client, device))
            case ["WRITEBUF", device, _]:
                self.device.push(client, device, payload)
            case ["READBUF", device, size] if 0 < int(size) <= 4 * MAX_BLOCK_BYTES:
                return self._blocks(client, device, int(size))
            case ["CLOSE", device]:
                if (client, device) not in self._opened:
                    raise refusal(errno.ENXIO)
                self._opened.remove((client, device))
                self.device.close(client, device)
            case ["SET", device, "BUFFERS_COUNT", count]:
                self.device.set_kernel_blocks(device, int(count))
            case ["PRINT"]:
                return _counted(describe(chip.attributes, self.serial, f"v0.{chip.firmware}"))
            case ["VERSION"]:
                return b"0.%d.virtual\n" % (26 if chip.firmware >= 38 else 24)
            case ["TIMEOUT", _]:
                pass
            case ["EXIT"]:
                raise EOFError
            case _:
                raise ValueError(words[0])
        return b"%d\n" % len(payload)

    def _blocks(self, client: socket.socket, device: str, size: int) -> bytes:
        """As many as make up `size` bytes, whatever was lost between them."""
        is_short, parts = self.faults.strikes("short_reads"), list[bytes]()
        size //= 1 + is_short
        while size:
            block, channels = self.device.pull(client, device)
            mask = b"" if parts else _MASKS[channels - 1].encode() + b"\n"
            parts.append(b"%d\n%s%s" % (len(block[:size]), mask, block[:size]))
            size -= len(block[:size])
        return b"".join(parts) + b"0\n" * is_short


def _counted(text: bytes) -> bytes:
    return b"%d\n%s\n" % (len(text), text)
