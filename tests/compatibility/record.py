"""`python -m tests.compatibility.record COMMIT` records a release, by running that commit."""

import contextlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

import edgecdn
from tests.compatibility import commands, facts, library, origin, plans, slow, stored
from tests.compatibility.services import Services, answers, wait_for


def unpack(commit, folder):
    """The commit without its tests, which would hide these."""
    command = ["git", "-C", facts.ROOT, "archive", commit, "--", ".", ":!tests"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(files.extractfile(member).read())


def unpack_or_skip(release, folder):
    try:
        unpack(release.name, folder)
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip("needs git, and a clone with its history")


def _write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def _write_lines(path, values):
    path.write_text("".join(json.dumps(value) + "\n" for value in values))


def _is_saved(services):
    saved = json.loads(services.redis.get("edgecdn:default:counters"))
    stats = services.api("stats")
    return all(saved[name] == stats[name] for name in saved.keys() & stats.keys())


def _record_cluster(source, release, scratch):
    with Services(source, scratch) as services:
        services.start_all(scratch / "store")
        services.ask("/api/v1/policy", "PUT", json={"eviction": "lfl"}).raise_for_status()
        sent = services.loadgen("--record", release / "recording.csv")["sent"]
        wait_for(services.is_at_rest)
        # The list comes from Redis, which lags behind the last loss by a moment.
        wait_for(lambda: _is_saved(services))
        _write_json(release / "state.json", stored.state(services) | {"recorded_requests": sent})
        shutil.copytree(scratch / "store", release / "store")
        services.stop("coordinator")
        _write_lines(release / "redis.jsonl", stored.dump(services.redis))


def _record_origin(source, record, scratch):
    record.mkdir()
    scratch.mkdir()
    with origin.cluster(source, scratch) as (services, _):
        for name in origin.PAGES:
            origin.store(services, name)
        revoked = origin.invite(services, "eve")["key"]
        origin.control(services, "revoke", "eve")
        keys = {"key": origin.invite(services, "ann")["key"], "revoked_key": revoked}
        facts.write(record / "http.txt", origin.answers(services))
        wait_for(lambda: services.is_at_rest() and _is_saved(services))
        services.stop("coordinator")
        sent = services.ask("/api/v1/stats", service="edge-server").json()["month_bytes"]
        services.stop("edge-server")
        _write_json(record / "state.json", keys | {"month_bytes": sent})
        _write_lines(record / "redis.jsonl", stored.dump(services.redis))
        shutil.copytree(scratch / "store", record / "store")


def _record_plan(record, scratch):
    scratch.mkdir()
    plans.write_inputs(scratch)
    facts.write(scratch / "keys.txt", plans.facts(scratch))
    shutil.copytree(scratch, record, ignore=shutil.ignore_patterns("*.html"))
    # The scenario names its log by an absolute path, which would be wrong on any other machine.
    scenario = (record / "plan.toml").read_text().replace(f"{scratch.resolve()}/", "")
    (record / "plan.toml").write_text(scenario)
    loaded = edgecdn.load_scenario(record / "plan.toml")
    _write_json(record / "loaded.json", plans.settings_of(loaded))


def _record_policies(source, release):
    if (example := source / "docs/second_chance.py").exists():
        shutil.copy(example, release / "policy.py")
    page = (source / "docs/custom-policy.md").read_text().rpartition("| Field |")[2]
    fields = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    total = " + ".join(f"content.{field}" for field in fields)
    (release / "rule.py").write_text(f"def rule(content):\n    return {total}\n")


def record(source, release, scratch):
    (scratch / "first").mkdir()
    (scratch / "store").mkdir()
    # A store names itself after its host unless it has a name.
    os.environ["EDGECDN_NAME"] = "recorded"
    _record_cluster(source, release, scratch / "first")
    with Services(source, scratch) as services:
        services.start_all(scratch / "store")
        facts.write(release / "http.txt", answers(services))
    _record_policies(source, release)
    flags = set(commands.flags())
    if "edgecdn invite" in flags:
        _record_origin(source, release / "origin", scratch / "origin")
    if "edgecdn plan" in flags:
        _record_plan(release / "plan", scratch / "plan")
    (release / "results").mkdir()
    commands.save_results(release / "results")
    with contextlib.chdir(release):
        _write_lines(release / "overrides.jsonl", library.accepted_overrides())
    log = release / "recording.csv"
    facts.write(release / "python.txt", [*library.signatures(), *library.results(log)])
    facts.write(release / "flags.txt", flags)
    facts.write(release / "printed.txt", commands.printed_keys(log))
    facts.write(release / "slow.txt", slow.facts(scratch / "reproduction"))


def main(commit, unpacked=None):
    with tempfile.TemporaryDirectory() as name:
        if unpacked:
            (release := facts.HERE / "releases" / commit).mkdir(parents=True)
            record(Path(unpacked), release, Path(name))
        else:
            unpack(commit, Path(name))
            again = [sys.executable, "-P", "-m", __spec__.name, commit, name]
            ours = {"PYTHONPATH": f"{name}{os.pathsep}{facts.ROOT}", "XDG_STATE_HOME": name}
            sys.exit(subprocess.call(again, env=os.environ | ours))


if __name__ == "__main__":
    main(*sys.argv[1:])
