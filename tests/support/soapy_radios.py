"""Stand-ins for libhackrf and librtlsdr, under SoapySDR's real modules and in the simulated air.

The real libraries are never loaded, so nothing looks at USB. Every sample passes through a module.
The stand-ins keep no time: they move a buffer when the driver waits for one, so that a busy PC
starves nothing. The air takes whole loops and captures, so they are told each one's length.
"""

import ctypes
import functools
import itertools
import threading
import time
from pathlib import Path

import numpy as np

from common.errors import RadioError
from hardware.air.port import Antenna
from hardware.soapy.driver import SoapyReceiver, SoapyTransceiver
from hardware.vendor_libraries import load_soapy
from tests.support.compiler import find_compiler, shared_library

BUFFER = 131_072  # samples
TRANSFERS = 4  # that libhackrf has under way
JUNK = 2000  # samples that open each capture
UNITS = {}  # by handle
_handles = itertools.count(1)
_LONG = ctypes.c_long


class _Transfer(ctypes.Structure):
    _fields_ = (
        *[(name, ctypes.c_void_p) for name in ("device", "buffer")],
        *[(name, ctypes.c_int) for name in ("length", "valid_length")],
        *[(name, ctypes.c_void_p) for name in ("rx_context", "tx_context")],
    )


class Unit:
    """Plugged in while it is entered. Its methods without a prefix are the library's calls."""

    def __init__(self, air, name):
        self.air, self.name, self.handle = air, name, next(_handles)
        self.serial = name.encode().hex()[:32].zfill(32)
        self.address = f"driver={self.driver},serial={self.serial}"
        self.carrier_hz = self.rate_hz = self.wanted = 0
        self.is_open = self.is_unplugged = self.floods = False
        self._callback = self._heard = None

    def __enter__(self):
        _install()
        UNITS[self.handle] = self
        return self

    def __exit__(self, *exception):
        del UNITS[self.handle]

    def close(self, *_):
        self.is_open = False

    def deliver(self):
        """One more buffer of the capture; on request so many that the module overflows."""
        if self._heard is None:
            antenna = Antenna(self.name, self.carrier_hz, self.rate_hz, self.rx_gain_db())
            self._heard = self.air.listen(antenna, self.wanted + round(0.005 * self.rate_hz))
            self._heard[:JUNK] = 0.9
        for _ in range(20 if self.floods else 1):
            parts = np.zeros(2 * BUFFER, np.float32)
            head, self._heard = self._heard[:BUFFER], self._heard[BUFFER:]
            parts[: 2 * len(head)] = head.view(np.float32)
            self._hand_over(parts)


class RtlSdr(Unit):
    """With an R820T, whose top gain is the air's 70.6 dB."""

    driver = "rtlsdr"
    # In tenths of a dB: the LNA's and the mixer's steps in turn, as librtlsdr climbs them.
    GAINS = (0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328)
    GAINS += (338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496)
    gain, has_agc = 0, True

    def rx_gain_db(self):
        return 21 + (30 if self.has_agc else self.gain / 10)

    def get_tuner_type(self, *_):
        return 5

    def get_tuner_gains(self, gains, *_):
        if gains:
            (ctypes.c_int * len(self.GAINS)).from_address(gains)[:] = self.GAINS
        return len(self.GAINS)

    def set_tuner_gain_mode(self, manual, *_):
        self.has_agc = not _int(manual)

    def set_tuner_gain(self, gain, *_):
        self.gain = next((step for step in self.GAINS if step >= _int(gain)), self.GAINS[-1])

    def set_center_freq(self, hz, *_):
        self.carrier_hz = _int(hz)

    def get_center_freq(self, *_):
        return self.carrier_hz

    def set_sample_rate(self, hz, *_):
        if not (225_000 < _int(hz) <= 300_000 or 900_000 < _int(hz) <= 3_200_000):
            return -22
        self.rate_hz = _int(hz)
        return 0

    def get_sample_rate(self, *_):
        return self.rate_hz

    def reset_buffer(self, *_):
        self._heard, self._reading, self._cancelled = None, threading.Event(), threading.Event()

    def read_async(self, callback, context, *_):
        kind = ctypes.CFUNCTYPE(None, _LONG, ctypes.c_uint32, _LONG)
        self._callback = lambda data: kind(callback)(data.ctypes.data, data.size, context)
        self._reading.set()
        self._cancelled.wait()

    def cancel_async(self, *_):
        self._cancelled.set()

    def _hand_over(self, parts):
        self._reading.wait()
        self._callback(np.clip(np.rint(128 * parts + 127.4), 0, 255).astype(np.uint8))


class HackRf(Unit):
    """Its top transmit gain without the amplifier is the air's 0 dB."""

    driver = "hackrf"
    tx_gain_db = lna_db = vga_db = streams = written = pulled = room = 0
    has_amplifier_on = True  # as another program left it
    is_sending = is_stalled = is_hurried = False
    loop = None

    def __init__(self, air, name):
        super().__init__(air, name)
        self._lock, self._sent = threading.RLock(), {}

    def rx_gain_db(self):
        return self.lna_db + self.vga_db + 14 * self.has_amplifier_on

    def board_partid_serialno_read(self, out, *_):
        words = [int(self.serial[n : n + 8], 16) for n in range(0, 32, 8)]
        (ctypes.c_uint32 * 6).from_address(out)[:] = [0, 0, *words]

    def version_string_read(self, out, *_):
        ctypes.memmove(out, b"2022.09.1\0", 10)

    def set_sample_rate(self, *arguments):
        self.rate_hz = arguments[-1]

    def set_freq(self, hz, *_):
        self.carrier_hz = hz
        self._radiate()

    def set_amp_enable(self, on, *_):
        self.has_amplifier_on = bool(on & 0xFF)
        self._radiate()

    def set_txvga_gain(self, gain, *_):
        self.tx_gain_db = _int(gain)
        self._radiate()

    def set_lna_gain(self, gain, *_):
        self.lna_db = _int(gain) & ~7
        return -2 * (_int(gain) > 40)

    def set_vga_gain(self, gain, *_):
        self.vga_db = _int(gain) & ~1
        return -2 * (_int(gain) > 62)

    def is_streaming(self, *_):
        return 1

    def start_rx(self, callback, context, *_):
        self._callback, self._heard = (callback, context), None

    def start_tx(self, callback, context, *_):
        self._callback, self._sent, self.is_sending = (callback, context), {}, True
        self.streams, self.written, self.pulled = self.streams + 1, 0, 0
        for _ in range(TRANSFERS):  # libhackrf fills them all before it sends any
            self.pull()
        self.written = TRANSFERS * BUFFER

    def stop_tx(self, *_):
        with self._lock:
            self.is_sending, self.loop = False, None
            self.air.stop(self.name)

    def close(self, *_):
        if self.is_sending:
            self.stop_tx()
        super().close()

    def pull(self):
        self._sent[self.pulled] = data = np.empty(2 * BUFFER, np.int8)
        self._hand_over_bytes(data)
        self._sent.pop(self.pulled - 40, None)
        self.pulled += 1

    def upcoming(self, count):
        """The place in the stream of what goes out now, and so many samples from there on."""
        with self._lock:
            first = self.pulled - TRANSFERS - 1  # the last transfer that is complete
        numbers = range(first, first - (-count // BUFFER))
        while self.pulled <= numbers[-1]:
            assert self.is_sending
            time.sleep(0.001)
        data = np.concatenate([self._sent[number] for number in numbers])[: 2 * count]
        return first * BUFFER, (data / np.float32(128)).view(np.complex64)

    def show_the_air(self, length):
        place, samples = self.upcoming(length)
        self.loop = np.roll(samples, place % length)
        self._radiate()

    def _radiate(self):
        with self._lock:
            if self.loop is not None:
                gain_db = self.tx_gain_db + 14 * self.has_amplifier_on - 47
                tuning = self.carrier_hz, self.rate_hz, gain_db
                self.air.play(Antenna(self.name, *tuning, loop=self.streams), self.loop)

    def _hand_over(self, parts):
        self._hand_over_bytes(np.clip(np.rint(128 * parts), -128, 127).astype(np.int8))

    def _hand_over_bytes(self, data):
        callback, context = self._callback
        transfer = _Transfer(self.handle, data.ctypes.data, data.size, data.size, context, context)
        ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(callback)(ctypes.addressof(transfer))


def _int(register):
    return ctypes.c_int(register).value


def _of(driver):
    return [unit for unit in UNITS.values() if unit.driver == driver]


def _open(unit, out):
    if unit is None or unit.is_open:
        return -5
    unit.is_open, _LONG.from_address(out).value = True, unit.handle
    return 0


_LIST = (ctypes.c_int * 12)()  # libhackrf's list of devices, whose count is the seventh


def _without_a_handle(name, a, b, c, d):
    units = _of(name.split("_")[0])
    match name:
        case "hackrf_device_list":
            _LIST[6] = len(units)
            return ctypes.addressof(_LIST)
        case "hackrf_device_list_free":
            return 0
        case "hackrf_device_list_open":
            return _open(units[_int(b)], c)
        case "hackrf_open_by_serial":
            serial = ctypes.string_at(a).decode()
            return _open(next((x for x in units if x.serial.endswith(serial)), None), b)
        case (
            "hackrf_compute_baseband_filter_bw" | "hackrf_compute_baseband_filter_bw_round_down_lt"
        ):
            return 1_750_000
        case "rtlsdr_get_device_count":
            return len(units)
        case "rtlsdr_get_device_usb_strings":
            for out, text in ((b, "Realtek"), (c, "RTL2838"), (d, units[_int(a)].serial)):
                ctypes.memmove(out, f"{text}\0".encode(), len(text) + 1)
            return 0
        case "rtlsdr_get_index_by_serial":
            serial = ctypes.string_at(a).decode()
            return next((n for n, x in enumerate(units) if x.serial == serial), -3)
        case "rtlsdr_open":
            return _open(units[_int(b)], a)
    return None


@ctypes.CFUNCTYPE(_LONG, ctypes.c_char_p, ctypes.POINTER(_LONG), ctypes.c_double)
def _answer(name, arguments, real):
    name, (handle, *rest) = name.decode(), arguments[:5]
    if (result := _without_a_handle(name, handle, *rest[:3])) is not None:
        return result
    unit, call = UNITS.get(handle), name.partition("_")[2]
    if unit is None or (unit.is_unplugged and call.startswith("set_")):
        return -1000
    return getattr(unit, call, lambda *_: 0)(*rest, real) or 0


def find_soapy():
    find_compiler()
    found = {Path(module).name for module in load_soapy().listModules()}
    if not {"libHackRFSupport.so", "librtlsdrSupport.so"} <= found:
        raise RadioError("needs the packages soapysdr-module-hackrf and soapysdr-module-rtlsdr")


@functools.cache
def _install():
    """Before the modules load. The loader then takes ours for the libraries that they name."""
    for name in ("libhackrf.so.0", "librtlsdr.so.0"):
        library = ctypes.CDLL(shared_library("soapy_radios.c", name), ctypes.RTLD_GLOBAL)
        ctypes.c_void_p.in_dll(library, "answer").value = ctypes.cast(
            _answer, ctypes.c_void_p
        ).value
    soapy = load_soapy()
    for module in soapy.listModules():  # by hand, which keeps any other module from loading
        if Path(module).name in ("libHackRFSupport.so", "librtlsdrSupport.so"):
            assert not soapy.loadModule(module)
    device = soapy.Device.__base__
    for owner, method, watcher in (
        (SoapyReceiver, "__init__", _pair),
        (SoapyReceiver, "capture", _capture),
        (SoapyTransceiver, "loop", _load),
        (SoapyTransceiver, "overwrite_loop", _load),
        (SoapyTransceiver, "pause_loop", _load),
        (device, "setupStream", _setup_stream),
        (device, "writeStream", _write_stream),
        (device, "readStream", _read_stream),
    ):
        setattr(owner, method, functools.partialmethod(watcher, getattr(owner, method)))


def _pair(radio, real, device, arguments, choice):
    serial = arguments["serial"]
    device.unit = next(x for x in _of(arguments["driver"]) if x.serial.endswith(serial))
    real(radio, device, arguments, choice)


def _capture(radio, real, count, *arguments):
    radio._device.unit.wanted = count
    return real(radio, count, *arguments)


def _load(radio, real, *arguments):
    unit = radio._device.unit
    unit.is_hurried = True
    try:
        real(radio, *arguments)
        unit.show_the_air(len(arguments[0]) if arguments else len(unit.loop))
    finally:
        unit.is_hurried = False


def _setup_stream(device, real, direction, kind, channels, options):
    device.unit.room = int(options.get("buffers", 15))
    return real(device, direction, kind, channels, options)


def _write_stream(device, real, stream, buffers, count, flags, time_ns, timeout_us):
    unit = device.unit
    if unit.written + count > (unit.pulled + unit.room) * BUFFER:  # the module would wait
        time.sleep(0.002 if unit.is_hurried else 0.01)
        if unit.is_hurried and not unit.is_unplugged:
            unit.pull()
    if unit.is_stalled:  # the PC has been away for longer than the queue lasts
        while unit.pulled * BUFFER <= unit.written:
            unit.pull()
        unit.written, unit.is_stalled = unit.pulled * BUFFER, False
    result = real(device, stream, buffers, count, flags, time_ns, 0)
    unit.written += max(result.ret, 0)
    return result


def _read_stream(device, real, stream, buffers, count, flags, timeout_us):
    result = real(device, stream, buffers, count, flags, 0)
    if result.ret == -1 and not device.unit.is_unplugged:
        device.unit.deliver()
        result = real(device, stream, buffers, count, flags, timeout_us)
    return result
