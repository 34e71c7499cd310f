"""Where compiled code is cached, and which sources name that folder.

To block a folder, these tests put a file in its place, because root may write to a read-only
folder.
"""

import os
import subprocess
import sys

import pytest

from cdn_core.compiled import sources
from cdn_core.compiled.cache import cache_folder

PROGRAM = """
from cdn_core.compiled.jit import compiled
from edgecdn.figures.style import panels

@compiled
def double(x):
    return 2 * x

with panels("figure.png"):
    print(double(21))
"""


@pytest.fixture
def spare(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / f"edgecdn-cache-{os.getuid()}"


def test_compiling_and_drawing_work_where_no_cache_can_be_written(tmp_path, spare, request):
    (blocked := tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(PROGRAM)
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), blocked)
    places |= {"TMPDIR": tmp_path, "PYTHONPATH": request.config.rootpath, "NUMBA_DISABLE_JIT": "0"}
    command, environment = [sys.executable, "program.py"], os.environ | places
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr
    assert f"compiled code is kept in {spare}" in done.stderr
    assert list(spare.glob("*/*/program.double*.nbc"))
    assert (tmp_path / "figure.png").exists()


def test_what_a_read_only_cache_holds_is_used(tmp_path, spare, monkeypatch):
    (image := tmp_path / "image/v1/engine").mkdir(parents=True)
    (image / "code.nbc").write_text("compiled")
    monkeypatch.setattr("cdn_core.compiled.cache._can_write", lambda f: f.is_relative_to(spare))
    assert cache_folder(str(tmp_path / "image"), "v1") == spare / "v1"
    assert (spare / "v1/engine/code.nbc").read_text() == "compiled"


def test_a_folder_that_others_can_write_is_not_used(tmp_path, spare, caplog):
    (tmp_path / "blocked").touch()
    spare.mkdir()
    spare.chmod(0o777)
    assert cache_folder(str(tmp_path / "blocked"), "v1") is None
    assert "each start compiles anew" in caplog.text


TREE = {
    "cdn_core/policies/rule.py": (
        "from cdn_core.policies.preset import (\n    limits,\n)\n"
        "from cdn_core.model.formula import square\n"
        "from cdn_core.web.engine.client import get\n"
    ),
    "cdn_core/policies/preset/limits.py": "from cdn_core.engine.deep.down.sizes import MOST\n",
    "cdn_core/engine/deep/down/sizes.py": "MOST = 3\n",
    "cdn_core/engine/unused.py": "",
    "cdn_core/model/formula.py": "from cdn_core.compiled.jit import inlined\n",
    "cdn_core/web/engine/client.py": "",
}


@pytest.mark.parametrize(
    ("edited", "is_covered"),
    [
        ("cdn_core/policies/rule.py", True),
        ("cdn_core/policies/preset/limits.py", True),
        ("cdn_core/engine/deep/down/sizes.py", True),
        ("cdn_core/model/formula.py", True),
        ("cdn_core/engine/unused.py", False),
        ("cdn_core/web/engine/client.py", False),
    ],
)
def test_the_digest_covers_the_compiled_code_that_a_file_imports(
    tmp_path, monkeypatch, edited, is_covered
):
    def digest(root, files):
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        monkeypatch.setattr(sources, "_ROOT", root)
        return sources.digest_of(root / "cdn_core/policies/rule.py")

    before = digest(tmp_path / "before", TREE)
    after = digest(tmp_path / "after", TREE | {edited: TREE[edited] + "LEAST = 1\n"})
    assert (before != after) == is_covered
