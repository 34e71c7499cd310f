"""How `up` restarts a process, and when it repeats a notice."""

import re
import sys
from types import SimpleNamespace

from edgecdn.live.notices import Notices
from edgecdn.live.processes import Child
from edgecdn.live.supervisor import Supervisor


def test_the_wait_doubles_up_to_a_limit_and_is_reset_by_a_steady_run(tmp_path):
    command = sys.executable, "-S", "-c", "raise SystemExit('error: no room')"
    child, told = Child("edge-0", command, tmp_path / "log", {}), []
    supervisor, now = Supervisor({"edge-0": child}, told.append), 0
    for seconds_run in [0] * 8 + [61]:
        stopped = child.process
        stopped.wait()
        supervisor.look(now := now + seconds_run)
        wait = float(re.fullmatch(r"warning: edge-0 stopped.* in (.*) s: no room", told[-1])[1])
        supervisor.look(now + wait - 0.1)
        assert child.process is stopped
        supervisor.look(now := now + wait)
        assert child.process is not stopped
    child.process.wait()
    assert [*map(float, re.findall(r"in (\S+) s", " ".join(told)))] == [
        0.5,
        1,
        2,
        4,
        8,
        16,
        30,
        30,
        0.5,
    ]


def test_advice_is_told_once_for_each_reason():
    advised = iter([None, "cookies", "cookies", None, "cookies", "private", "private", "cookies"])
    cluster, told = SimpleNamespace(scenario=SimpleNamespace()), []
    cluster.scenario.catalog = SimpleNamespace(origin="http://origin.example/")
    cluster.call = lambda path: {"advice": next(advised), "set_aside": 0}
    notices = Notices(cluster, told.append)
    for _ in range(8):
        notices.look_at_stats()
    assert told == ["note: cookies", "note: private"]
