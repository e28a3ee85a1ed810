"""Write a lab: an experiment file, and a folder of keys and settings for each program."""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import msgspec
import yaml

from common.errors import InputError
from common.protocol import keys
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import split_endpoint
from common.settings.experiment import RadioSettings, Settings
from common.settings.experiment_file import load_settings
from common.storage import write_text
from edge_node.settings import load_node_settings
from hardware.air.remote import DEFAULT_AIR
from hardware.backends import AIR_BACKENDS, is_real

_EXPERIMENT, _SERVER_KEYS = Path("server", "experiment.yaml"), Path("server", "keys")


def folder_names(names: list[str]) -> dict[str, str]:
    """A distinct, harmless folder for each node, whatever its name."""
    folders: dict[str, str] = {}
    for name in names:
        folder = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60].lstrip("-") or "_"
        while folder.casefold() in map(str.casefold, folders.values()):
            folder += "_"
        folders[name] = folder
    return folders


def write_lab(folder: Path, names: list[str], server: str, radio: RadioSettings) -> list[Path]:
    """Returns each node's folder."""
    _check_names(names)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not empty, and keys are never replaced.",
            "Name a new folder, or change this lab's nodes with `airmeans keys`.",
        )
    host, port = split_endpoint(server)
    air = None
    if radio.backend in AIR_BACKENDS and port.isdecimal():  # on the server's PC, at the next port
        air = f"tcp://{host}:{int(port) + 1 if int(port) < 2**16 - 1 else int(port) - 1}"
    own_keys, node_keys = keys.new_lab_keys(names)
    folders = {name: folder / "nodes" / own for name, own in folder_names(names).items()}
    try:
        keys.write_keys(folder / _SERVER_KEYS, own_keys)
        text = _render("experiment", server, radio, air, names=names)
        (folder / _EXPERIMENT).write_text(text, "utf-8")
        settings = load_settings(folder / _EXPERIMENT)
        for name, own in folders.items():
            _write_node(own, name, node_keys[name], settings)
    except BaseException:
        for part in ("server", "nodes"):
            shutil.rmtree(folder / part, ignore_errors=True)
        raise
    return list(folders.values())


def server_keys(lab: Path) -> keys.Keys:
    found = keys.read_keys(str(lab / _SERVER_KEYS))
    assert found is not None
    return found


def add_node(lab: Path, name: str) -> Path:
    """Returns its folder. One that a revoked node has left keeps its settings."""
    _check_names([name])
    listed, settings = server_keys(lab), load_settings(lab / _EXPERIMENT)
    if name in listed.nodes:
        raise InputError(f"{name!r} already has a key.", "To replace it, --revoke it first.")
    load_node_settings(None, {"name": name})
    own = lab / "nodes" / folder_names([name])[name]
    while own.exists() and not _belongs_to(own, name):
        own = own.with_name(f"{own.name}_")
    if settings.nodes and name not in settings.nodes:
        _list_nodes(lab / _EXPERIMENT, [*settings.nodes, name])
    new = keys.new_node_keys(listed.server)
    shutil.rmtree(own / "keys", ignore_errors=True)
    _write_node(own, name, new, settings)
    nodes = listed.nodes | {name: new.public}
    keys.write_public_keys(lab / _SERVER_KEYS, replace(listed, nodes=nodes))
    return own


def revoke_node(lab: Path, name: str) -> None:
    listed = server_keys(lab)
    if listed.nodes.pop(name, None) is None:
        raise InputError(
            f"{name!r} has no key.", f"These have one: {', '.join(listed.nodes) or 'none'}."
        )
    keys.write_public_keys(lab / _SERVER_KEYS, listed)
    if name in (names := load_settings(lab / _EXPERIMENT).nodes):  # or each run would wait for it
        try:
            _list_nodes(lab / _EXPERIMENT, [other for other in names if other != name])
        except InputError as error:
            raise InputError(f"The key is revoked. {error}") from None


def _check_names(names: list[str]) -> None:
    if len(set(names)) < len(names) or "" in names or SERVER_RADIO in names:
        raise InputError(
            "The nodes' names are doubled or empty.", "Give each its own, such as a or b."
        )


def _belongs_to(folder: Path, name: str) -> bool:
    path = folder / "node.yaml"
    return path.exists() and load_node_settings(str(path), {}).name == name


def _write_node(folder: Path, name: str, own_keys: keys.Keys, settings: Settings) -> None:
    keys.write_keys(folder / "keys", own_keys)
    radio, path = settings.radio, folder / "node.yaml"
    if not path.exists():
        air = radio.address if radio.backend in AIR_BACKENDS else None
        path.write_text(_render("node", settings.network.bind, radio, air, name=name), "utf-8")
        load_node_settings(str(path), {})


def _render(kind: str, server: str, radio: RadioSettings, air: str | None, **more: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("airmeans.lab"),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["quoted"] = _quoted
    return templates.get_template(f"{kind}.yaml.j2").render(
        server="tcp://{}:{}".format(*split_endpoint(server)),
        backend=radio.backend,
        real=is_real(radio.backend),
        carrier=f"{radio.carrier_hz / 1e6:.12g} MHz" if radio.carrier_hz else None,
        air=None if air == DEFAULT_AIR else air,
        **more,
    )


def _quoted(text: str) -> str:
    return msgspec.json.encode(text).decode()


def _list_nodes(experiment: Path, names: list[str]) -> None:
    """Edits the lines under `nodes`, so that the user's comments stay."""
    try:
        lines = (experiment.read_bytes().decode().rstrip("\n") + "\n").splitlines(keepends=True)
        root: Any = yaml.compose("".join(lines))
        block = {key.value: value for key, value in root.value}["nodes"]
        starts = {key.value: key.start_mark.line for key, _ in block.value}
        ends = dict(zip(starts, [*list(starts.values())[1:], block.end_mark.line], strict=True))
        indent = " " * block.start_mark.column
        new = [f"{indent}{_quoted(name)}: {{}}\n" for name in names if name not in starts]
        lines[block.end_mark.line : block.end_mark.line] = new
        for name in starts.keys() - names:
            for number in range(starts[name], ends[name]):
                lines[number] *= lines[number].lstrip()[:1] in ("", "#")
        text = "".join(lines)
        holds = not block.flow_style and list(yaml.load(text, yaml.BaseLoader)["nodes"]) == names
    except (yaml.YAMLError, ValueError, KeyError, TypeError):
        holds = False
    if not holds:
        raise InputError(
            f"Cannot edit the list of nodes in {experiment}.",
            f"Make `nodes` name these yourself: {', '.join(names) or 'none'}.",
        )
    write_text(experiment, text)
