"""Write a lab: an experiment file, and a folder of keys and settings for each program."""

import re
import shutil
from pathlib import Path

import jinja2
import msgspec

from common.errors import InputError
from common.protocol.keys import new_lab_keys, write_keys
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import split_endpoint
from common.settings.experiment_file import load_settings
from edge_node.settings import load_node_settings
from hardware.backends import is_real


def folder_names(names: list[str]) -> dict[str, str]:
    """A distinct, harmless folder for each node, whatever its name."""
    folders: dict[str, str] = {}
    for name in names:
        folder = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60].lstrip("-") or "_"
        while folder.casefold() in map(str.casefold, folders.values()):
            folder += "_"
        folders[name] = folder
    return folders


def write_lab(
    folder: Path, names: list[str], server: str, backend: str, carrier_hz: float | None
) -> dict[str, str]:
    """Returns each node's folder under `nodes/`."""
    if len(set(names)) < len(names) or "" in names or SERVER_RADIO in names:
        raise InputError(
            "The nodes' names are doubled or empty.", "Give each its own: --nodes a,b,c."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not empty, and keys are never replaced.", "Name a new folder."
        )
    host, port = split_endpoint(server)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("airmeans"),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["quoted"] = lambda text: msgspec.json.encode(text).decode()
    facts = {
        "names": names,
        "server": f"tcp://{host}:{port}",
        "backend": backend,
        "real": is_real(backend),
        "carrier": f"{carrier_hz / 1e6:.12g} MHz" if carrier_hz else None,
    }
    server_keys, node_keys = new_lab_keys(names)
    folders = folder_names(names)
    try:
        write_keys(folder / "server" / "keys", server_keys)
        experiment = folder / "server" / "experiment.yaml"
        experiment.write_text(templates.get_template("experiment.yaml.j2").render(facts), "utf-8")
        load_settings(experiment)
        for name, own in folders.items():
            write_keys(folder / "nodes" / own / "keys", node_keys[name])
            path = folder / "nodes" / own / "node.yaml"
            path.write_text(
                templates.get_template("node.yaml.j2").render(facts, name=name), "utf-8"
            )
            load_node_settings(str(path), {})
    except BaseException:
        for part in ("server", "nodes"):
            shutil.rmtree(folder / part, ignore_errors=True)
        raise
    return folders
