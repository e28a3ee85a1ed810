"""Analog Devices' own iiod on loopback, over a kernel made of the virtual Pluto's chip.

The protocol, the buffers and the pushes are iiod's. The attributes' values and the DMA are ours.
"""

import contextlib
import errno
import os
import shutil
import socket
import struct
import subprocess
import threading
from xml.etree import ElementTree

from hardware.pluto.emulator.device import Device
from hardware.pluto.emulator.transceiver import ADC, DAC, describe
from tests.support.compiler import find_compiler, shared_library

ALLOCATE, FREE, QUERY, ENQUEUE, DEQUEUE = "a0", "a1", "a2", "a3", "a4"
BLOCK = struct.Struct("6IQ")  # id, size, bytes used, type, flags, offset, timestamp
CYCLIC = 2
STRIDE = 2**24  # between blocks, in the file that stands for their memory


def find_iiod():
    find_compiler()
    if not (found := shutil.which("iiod", path=f"{os.environ['PATH']}:/usr/sbin")):
        raise ImportError("needs iiod on the PATH: .ci/run shows how to unpack Debian's")
    return found


class RealIiod:
    """Serves while it is entered, as a `VirtualPluto` does."""

    def __init__(self, air, name, folder, channels=1):
        self.device, self._root = Device(air, name, channels), folder / name
        self.faults, self.loops_queued = self.device.faults, 0
        self._attributes, self._blocks, self._looped = {}, {}, None
        self._lay_out(name)

    def __enter__(self):
        self._kernel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, socket.create_server(("127.0.0.1", 0)) as listener:
            self.uri = f"ip:127.0.0.1:{listener.getsockname()[1]}"
            passed = {"KERNEL": theirs.fileno(), "LISTENER": listener.fileno()}
            library = shared_library("fake_kernel.c", "fake_kernel.so")
            given = {"LD_PRELOAD": library, "ROOT": self._root, **passed}
            self._iiod = subprocess.Popen(
                [find_iiod(), "--uri", "fake-kernel:"],
                env={key: str(value) for key, value in given.items()},
                pass_fds=passed.values(),
            )
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._iiod.kill()
        self._iiod.wait()
        self._thread.join()
        self._kernel.close()
        self.device.switch_off()

    def _file(self, path, text=""):
        file = self._root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{text}\n")

    def _lay_out(self, name):
        self._file("etc/libiio.ini", f"[Context Attributes]\nhw_serial={name}\nfw_version=v0.39")
        for device in ElementTree.fromstring(describe(self.device.transceiver.attributes, "", "")):
            if device.tag != "device":
                continue
            key = device.get("id")
            folder = f"/sys/bus/iio/devices/{key}"
            self._file(f"{folder}/name", device.get("name"))
            for each in device.findall("attribute"):
                self._attributes[f"{folder}/{each.get('name')}"] = key, each.get("name")
            for each in device.findall("debug-attribute"):
                path = f"/sys/kernel/debug/iio/{key}/{each.get('name')}"
                self._attributes[path] = f"{key} DEBUG", each.get("name")
            for channel in device.findall("channel"):
                self._lay_out_channel(key, folder, channel)
            if key in (ADC, DAC):
                for path in (f"/dev/{key}", f"{folder}/buffer/enable", f"{folder}/buffer/length"):
                    self._file(path)
        for path in self._attributes:
            self._file(path)

    def _lay_out_channel(self, device, folder, channel):
        side, key = channel.get("type"), channel.get("id")
        stem = "_".join(filter(None, [side.removesuffix("put"), key, channel.get("name")]))
        for each in channel.findall("attribute"):
            owner = f"{device} {side.upper()} {key}"
            self._attributes[f"{folder}/{stem}_{each.get('name')}"] = owner, each.get("name")
        for each in channel.findall("scan-element"):
            texts = {"en": 0, "index": each.get("index"), "type": each.get("format")}
            for kind, text in texts.items():
                self._file(f"{folder}/scan_elements/{stem}_{kind}", text)

    def _serve(self):
        with contextlib.suppress(ConnectionError):
            while packet := self._kernel.recv(8192):
                head, _, data = packet.partition(b"\n")
                try:
                    self._follow_the_loop()
                    reply = b"\0" + self._answer(*head.decode().split(), data)
                except OSError as error:
                    reply = bytes([error.errno])
                except ValueError:
                    reply = bytes([errno.EINVAL])
                self._kernel.send(reply)

    def _answer(self, verb, path, data):
        if verb not in ("read", "write"):
            return self._ioctl(verb, path, data)
        text = data.rstrip(b"\0\n").decode() if verb == "write" else None
        if path in self._attributes:
            if text is None:
                return f"{self.device.read(*self._attributes[path])}\n".encode()
            self.device.write(*self._attributes[path], text)
        elif text is not None:
            self._file(path, text)
        return (self._root / path.lstrip("/")).read_bytes()

    def _ioctl(self, request, device, data):
        memory = self._root / "dev" / device
        if request == FREE:
            self._looped = None if device == DAC else self._looped
            self.device.close(self, device)
            return b""
        if request == ALLOCATE:
            _, size, count, _ = struct.unpack("4I", data)
            rails = self._root.glob(f"sys/bus/iio/devices/{device}/scan_elements/*_en")
            channels = max(sum(int(rail.read_text()) for rail in rails) // 2, 1)
            self.device.kernel_blocks[device], self._blocks[device] = count, size
            self.device.open(self, device, size // 4 // channels, device == DAC, channels)
            os.truncate(memory, count * STRIDE)
            return data
        number, _, used, _, flags, *_ = BLOCK.unpack(data)
        if request == ENQUEUE and flags & CYCLIC:
            self._looped, self.loops_queued = self._dac_memory(used), self.loops_queued + 1
            self.device.push(self, device, self._looped)
        elif request == DEQUEUE:
            used = self._blocks[device]
            if device == ADC:
                with memory.open("r+b") as file:
                    used = file.write(self.device.pull(self, device)[0])
        return BLOCK.pack(number, self._blocks[device], used, 0, flags, number * STRIDE, 0)

    def _dac_memory(self, size):
        with (self._root / "dev" / DAC).open("rb") as file:
            return file.read(size)

    def _follow_the_loop(self):
        """The DMA sends whatever its block holds, though no call told the kernel of a change."""
        if self._looped and (now := self._dac_memory(len(self._looped))) != self._looped:
            self._looped = now
            with contextlib.suppress(OSError):
                self.device.push(self, DAC, now)
