"""The only place that loads code: what its user has named, or has installed as a plug-in."""

import functools
import importlib
import importlib.metadata
import importlib.util
import os
import sys
import types
from collections.abc import Iterable
from pathlib import Path

from common.errors import InputError
from common.plugins.deadline import failure_of
from common.wording import explaining_os_errors

ENTRY_POINT_GROUP = "airmeans.plugins"
PluginList = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_loading: set[Path] = set()


def load_plugins(plugins: PluginList = ()) -> list[str]:
    """Load files and modules. Returns the flags with which a child process loads the same."""
    load_installed()
    flags = []
    for plugin in [plugins] if isinstance(plugins, str | os.PathLike) else plugins:
        text = os.path.expanduser(plugin)
        if not all(part.isidentifier() for part in text.split(".")) or text.endswith(".py"):
            flags.append(f"--plugin={_load_file(Path(text).absolute())}")
        elif Path(f"{text}.py").is_file():  # a command's own folder is not on the import path
            flags.append(f"--plugin={_load_file(Path(f'{text}.py').absolute())}")
        else:
            flags += [f"--import-path={_load_module(text)}", f"--plugin={text}"]
    return flags


def add_import_path(folder: str) -> None:
    """Last, so that it hides nothing that is installed."""
    if folder not in sys.path:
        sys.path.append(folder)


@functools.cache
def load_installed() -> bool:
    """Returns whether any plug-in is installed."""
    entries = importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)
    for entry in entries:
        try:
            entry.load()
        except (Exception, SystemExit) as error:  # it must not keep `mute` from running
            failure_of(f"The installed plug-in {entry.name!r}", error).log()
    return bool(entries)


def _load_file(path: Path) -> Path:
    """Runs it anew each time, so that a notebook sees an edit."""
    if path in _loading:
        raise InputError(
            f"Loading {path.name} as a plug-in starts its own run.",
            'Put that part of it under `if __name__ == "__main__":`.',
        )
    with explaining_os_errors(path):
        source = path.read_bytes()
    module = types.ModuleType(f"airmeans_plugin_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    add_import_path(str(path.parent))
    _loading.add(path)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        raise failure_of(f"Loading the plug-in {path.name}", error) from None
    finally:
        _loading.discard(path)
    return path


def _load_module(name: str) -> Path:
    """Returns the folder that it was imported from."""
    top = name.partition(".")[0]
    if Path(top).is_dir():
        add_import_path(os.getcwd())
    try:
        module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(
                f"The plug-in {name!r} is neither a file nor a module that Python can import.",
                "Give the path of its .py file, or install it.",
            ) from None
        raise failure_of(f"Loading the plug-in {name!r}", error) from None
    file = Path(getattr(module, "__file__", None) or sys.executable).absolute()
    return file.parents[min(name.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]
