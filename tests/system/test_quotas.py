"""Classes of servers with a monthly quota, in a live cluster."""

import os

import edgecdn
from cdn_core.protocol.edge_link import Seat
from edge_server.offer import cap_of_seats
from edgecdn.live.caveats import notes_on_running
from edgecdn.live.edge_processes import MOST_FOR_A_CLASS, edge_processes_for
from edgecdn.live.notices import Notices
from tests.clusters import STATIC, running, wait_for

SIZE, CAP = 10_000, 200_000
RENTED = {"name": "rented", "count": 2, "storage": "1 MB", "streams": 4, "quota": CAP}
METERED = RENTED | {"name": "metered", "count": 1, "price_per_gb": 0.01}


def serving_one_file(folder, *fleet):
    (folder / "files").mkdir()
    (folder / "files/a").write_bytes(body := os.urandom(SIZE))
    keys = {"catalog.directory": folder / "files", "cluster.fleet": list(fleet)}
    return body, STATIC | keys | {"policy.placement": "uniform"}


def view_until(cluster, body, is_over):
    def view():
        assert cluster.get("/content/a").content == body
        return is_over()

    wait_for(view, 120)


def sent_by_each_edge(cluster):
    urls = cluster.edge_urls
    return {name: cluster.call("/api/v1/stats", url=urls[name])["month_bytes"] for name in urls}


def test_each_server_stops_at_its_cap_unless_its_traffic_has_a_price(tmp_path):
    body, keys = serving_one_file(tmp_path, RENTED, METERED)
    with running(keys) as cluster:
        told = []
        notices = Notices(cluster, told.append)
        view_until(cluster, body, lambda: len(cluster.capped_edges()) == 2)
        view_until(cluster, body, lambda: sent_by_each_edge(cluster)["edge-2"] > 2 * CAP)
        sent = sent_by_each_edge(cluster)
        assert all(0.9 * CAP <= sent[name] <= CAP for name in ("edge-0", "edge-1"))
        assert [each["name"] for each in cluster.servers()] == ["edge-2/0"]
        notices.look_at_caps()
        notices.look_at_caps()
        assert len(told) == 2 and "edge-0 has reached its monthly quota" in told[0]


def test_a_cluster_whose_quota_is_spent_starts_again_and_sends_no_more(tmp_path):
    body, keys = serving_one_file(tmp_path, RENTED | {"count": 1})
    with running(keys, folder=tmp_path / "state") as cluster:
        view_until(cluster, body, cluster.capped_edges)
        sent = sent_by_each_edge(cluster)
    with running(keys, folder=tmp_path / "state") as cluster:
        wait_for(lambda: cluster.capped_edges() and not cluster.servers())
        assert cluster.get("/content/a").content == body
        assert sent_by_each_edge(cluster) == sent


def test_a_large_class_shares_processes_and_a_note_says_so():
    fleet = [RENTED | {"count": MOST_FOR_A_CLASS + 1}, METERED | {"count": 5}]
    scenario = edgecdn.load_scenario("demo", {"cluster.fleet": fleet})
    assert edge_processes_for(scenario.cluster, 2) == [
        (2, "rented", None),
        *[(1, "rented", None)] * (MOST_FOR_A_CLASS - 1),
        (3, "metered", None),
        (2, "metered", None),
    ]
    assert "sum of their quotas" in "".join(notes_on_running(scenario))


def test_a_process_of_several_servers_has_their_sum_or_warns_that_it_has_no_cap(caplog):
    free = Seat(server_class="own", storage=1, streams=1)
    capped = Seat(server_class="rented", storage=1, streams=1, monthly_cap=CAP)
    assert [cap_of_seats(seats) for seats in ([], [free], [capped])] == [None, None, CAP]
    assert not caplog.messages
    assert [cap_of_seats([capped, capped]), cap_of_seats([capped, free])] == [2 * CAP, None]
    assert "share" in caplog.messages[0] and "not enforced" in caplog.messages[1]
