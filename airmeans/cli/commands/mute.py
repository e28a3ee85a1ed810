import argparse
from pathlib import Path

from common.errors import InputError, RadioError, plain
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from common.settings.yaml_tree import read_yaml
from edge_node.settings import NodeSettings, load_node_settings
from hardware.backends import AIR_BACKENDS, open_radio, radios_of
from hardware.radio import RadioChoice


def run(args: argparse.Namespace) -> int:
    backend, address = map(args.overrides.get, ("radio.backend", "radio.address"))
    given = [value is not None for value in (args.file, backend, address)]
    if given == [False, True, True]:
        if backend in AIR_BACKENDS:
            raise InputError(f"A {backend} radio ends with the simulated air.", "Stop that.")
        choices = [RadioChoice("radio", backend, address)]
    elif given == [True, False, False]:
        choices = _radios_in(args.file)
    else:
        raise InputError("Which radio?", "Give either a FILE, or both --backend and --address.")
    if not choices:
        print(f"{plain(args.file)} gives the address of no radio, so there is nothing to mute.")
    failures = []
    for choice in choices:  # whatever signal comes: it must not leave a radio on
        try:
            # A radio opens muted. Its own clock will do: a missing reference must not fail it.
            open_radio(RadioChoice(choice.name, choice.backend, choice.address)).close()
            print(f"The radio at {plain(choice.address or '')} is muted.", flush=True)
        except (InputError, RadioError) as error:  # the other radios must still be muted
            failures.append(str(error))
    if failures:
        raise RadioError("\n".join(failures))
    return 0


def _radios_in(file: str) -> list[RadioChoice]:
    tree = read_yaml(Path(file).expanduser())
    node_keys = set(NodeSettings.__struct_fields__) - set(Settings.__struct_fields__)
    if isinstance(tree, dict) and node_keys & set(tree):
        radio = load_node_settings(file, {}).radio
        choices = [RadioChoice("radio", radio.backend, radio.address)]
    else:
        choices = radios_of(load_settings(Path(file)))
    return [choice for choice in choices if choice.backend not in AIR_BACKENDS and choice.address]
