"""The checkout's files, and programs in processes of their own."""

import os
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(folder, *command, succeeds=True, **variables):
    """A program's output, with no display and nothing of this process's MPI."""
    dropped = ("DISPLAY", "WAYLAND_DISPLAY", "PMI", "OMPI_", "FROM", "MESA_")
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(dropped) or name.startswith("OMPI_ALLOW_RUN_AS_ROOT")
    }
    result = subprocess.run(
        command, cwd=folder, env=kept | variables, capture_output=True, text=True
    )
    assert (result.returncode == 0) == succeeds, result.stdout + result.stderr
    return result.stdout if succeeds else result.stderr


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
