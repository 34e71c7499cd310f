"""`edgecdn trace` with names that its locale cannot spell."""

import json
import os
import subprocess
import sys

from tests.system.logs.packing import TABLE, parquet, written, zipped
from tests.traces.samples import REQUESTS


def test_standard_input_and_foreign_names_work_in_an_ascii_locale(tmp_path):
    table = TABLE.rename({"bytes": "größe"})
    names = {"журнал.parquet": parquet(table[:50]), "läs mig.txt": b"Hej"}
    piped = zipped({"日誌/a.parquet": parquet(table[50:]), "説明.txt": b"Hello"})
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "edgecdn", "trace", written(tmp_path / "é", names), "-"]
    command += ["--size-column", "größe"]
    done = subprocess.run(
        [*command, "--json"], input=piped, env=os.environ | locale, capture_output=True, check=True
    )
    facts = json.loads(done.stdout)
    assert facts["requests"] == len(REQUESTS)
    assert [note.rpartition(": ")[2] for note in facts["notes"]] == ["läs mig.txt.", "説明.txt."]
