"""Run airmeans as users do: as programs, joined by sockets on loopback."""

import contextlib
import os
import queue
import socket
import subprocess
import sys
import threading
import time

AIRMEANS = [sys.executable, "-P", "-m", "airmeans"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def airmeans(*arguments, cwd=None, **options):
    command = [*AIRMEANS, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def sets(**keys):
    """`sets(air__preset="lab")` is `--set air.preset=lab`."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


class Program:
    def __init__(self, *arguments, program=None):
        self.process = subprocess.Popen(
            [*(program or AIRMEANS), *map(str, arguments)],
            env=ENVIRONMENT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.output, self._lines = "", queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.output += line
                self._lines.put(line)
        self._lines.put(None)

    def expect(self, text, timeout_s=90):
        """Wait for the next line that holds `text`."""
        end_s = time.monotonic() + timeout_s
        with contextlib.suppress(queue.Empty):
            while (line := self._lines.get(timeout=max(end_s - time.monotonic(), 0))) is not None:
                if text in line:
                    return line
        raise AssertionError(f"{text!r} never came:\n{self.output}")

    def wait(self, timeout_s=120):
        status = self.process.wait(timeout_s)
        self._reader.join()
        assert "Traceback" not in self.output, self.output
        return status

    def kill(self):
        self.process.kill()
        self.wait()


class Lab(contextlib.ExitStack):
    """Starts programs, and kills what is left of them."""

    def start(self, *arguments, **options):
        program = Program(*arguments, **options)
        self.callback(program.kill)
        return program

    def start_air(self, *arguments):
        line = self.start("air", "--bind=tcp://127.0.0.1:*", *arguments).expect("The air")
        self.air, self.server = line.split()[-1], free_endpoint()

    def start_server(self, *arguments):
        return self.start(
            "server", f"--bind={self.server}", *sets(radio__address=self.air), *arguments
        )

    def start_node(self, *arguments):
        return self.start("node", f"--server={self.server}", f"--address={self.air}", *arguments)
