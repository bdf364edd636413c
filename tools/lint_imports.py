"""Runs import-linter, with the contracts in pyproject.toml, on the imports and the cimports together.

It reads neither .pxd files nor `cython.cimports`, so it is given a copy of the tree in which both are plain imports.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

from importlinter.cli import lint_imports

ROOT = Path(__file__).parents[1]


def copy_as_plain_python(root: Path, copy: Path) -> None:
    for path in (
        path for top in ("fh", "ringbuf") for suffix in ("py", "pxd") for path in root.glob(f"{top}/**/*.{suffix}")
    ):
        text = path.read_text().replace("cython.cimports.", "")
        if path.suffix == ".pxd":
            cimports = re.findall(r"^from (?:fh|ringbuf)\b.* cimport .*\n", text, re.MULTILINE)
            text = "".join(cimports).replace(" cimport ", " import ")
        target = copy / path.relative_to(root).with_suffix(".py")
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("a") as file:
            file.write(text)
    (copy / "fh/native_records.py").touch()  # the build writes it


def main(root: Path) -> int:
    with tempfile.TemporaryDirectory() as copy:
        copy_as_plain_python(root, Path(copy))
        os.chdir(copy)  # which import-linter puts first on the path
        return lint_imports(str(ROOT / "pyproject.toml"), no_cache=True)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else ROOT))
