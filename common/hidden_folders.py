"""Python prefers any package to a folder without `__init__.py`, even one beside the script."""

import sys
import warnings
from pathlib import Path


def warn_of_hidden_folder(package: str) -> None:
    """Only warn: airmeans itself works, and so does a script that never imports the folder."""
    for entry in sys.path:
        folder = Path(entry, package).absolute()
        if not (folder / "__init__.py").exists() and any(folder.glob("*.py")):
            warnings.warn(
                f"{folder} cannot be imported: the package {package!r}, which is a part of "
                f"airmeans, hides it. Rename it (to my_{package}, say).",
                stacklevel=2,
            )
