"""airmeans installs packages with everyday names, which a user's own files can hide."""

import importlib.util
from pathlib import Path

_SIBLINGS = ("common", "hardware", "edge_node", "edge_server")


def refuse_name_clashes() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in _SIBLINGS:
        spec = importlib.util.find_spec(name)
        # A folder without __init__.py has no origin.
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
        found = next(filter(None, places), None)
        if found and Path(found).resolve().parent != home / name:
            raise ImportError(
                f"{found} hides the package {name!r}, which is a part of airmeans. "
                f"Rename it (to my_{name}, say), or run from another folder.",
                name=name,
            )
