"""Build the C halves of the stand-ins."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path


def find_compiler():
    if not shutil.which("gcc"):
        raise ImportError("needs a C compiler: sudo apt install gcc libc6-dev")


@functools.cache
def shared_library(source, name):
    """`name` is the one that other libraries ask the loader for."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    library, source = f"{folder}/{name}", Path(__file__).with_name(source)
    flags = ["-shared", "-fPIC", f"-Wl,-soname,{name}", "-o", library]
    subprocess.run(["gcc", *flags, source], check=True)
    return library
