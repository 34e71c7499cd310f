"""The supported Pythons on this machine."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# Debian's Python can come without ensurepip, and then makes no virtual environment.
_PROBE = "import ensurepip, sys; v = sys.version_info; print(v.minor, v.micro, v.releaselevel)"


def _candidates():
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += Path(root).glob("versions/*/bin")
    yield Path(sys.executable)
    for folder in folders:
        for path in folder.glob("python3.*"):
            if re.fullmatch(r"python3\.(1[1-9]|[2-9]\d)", path.name):
                yield path


def pythons():
    """Oldest first. A shim that leads nowhere is left out."""
    found = {}
    for path in _candidates():
        answer = subprocess.run([path, "-c", _PROBE], capture_output=True, text=True).stdout.split()
        if answer[2:] == ["final"]:
            found.setdefault((int(answer[0]), int(answer[1])), path)
    return [found[version] for version in sorted(found)]
