"""What an edge has done, as `/api/v1/stats`, `/metrics` and `/readyz` report it."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import Metric

from cdn_core import clock
from cdn_core.web.metrics import counter, counters, gauge
from edge_server.host import Host
from edge_server.link_state import JOINED, LinkState
from edge_server.storage.monthly_quota import MonthlyQuota

_LATEST = 8


class Statistics:
    def __init__(self, host: Host, link: LinkState, quota: MonthlyQuota) -> None:
        self.requests = dict.fromkeys(("served", "passed", "abandoned", "refused", "uploaded"), 0)
        self.copies = {"arrived": 0, "failed": 0}
        self.sent_bytes = self.damaged = self.proxied = 0
        self.latest: deque[tuple[float, str, int]] = deque(maxlen=_LATEST)
        """For each of the latest responses: the time by the wall clock, the content, the bytes."""
        self.name, self.copy_failure = host.name, ""
        self._host, self._link, self._quota = host, link, quota

    def count(self, outcome: str, content_id: str, sent_bytes: int) -> None:
        self.requests[outcome] += 1
        if outcome != "refused":
            self.latest.append((clock.wall(), content_id, sent_bytes))

    def stats(self) -> dict[str, Any]:
        host, servers = self._host, self._host.seated
        return {
            "node": host.name,
            "zones": host.zones,
            "servers": len(servers),
            "busy_servers": sum(0 < server.streams <= server.busy_streams for server in servers),
            "streams": sum(server.streams for server in servers),
            "busy_streams": sum(not is_shared for _, _, is_shared in host.busy.values()),
            "replicas": sum(len(server.disk.replicas) for server in servers),
            "stored_bytes": sum(server.disk.bytes for server in servers),
            "memory_bytes": host.ram.used,
            **self.requests,
            "proxied": self.proxied,
            "copies": self.copies,
            "damaged_replicas": self.damaged,
            "sent_bytes": self.sent_bytes,
            "month_bytes": self._quota.sent_bytes,
            "standing": self._link.status.name,
            "why": self._link.status.why,
        }

    def metrics(self) -> Iterator[Metric]:
        stats, is_linked = self.stats(), self._link.outbox is not None
        yield counters("edge_requests", "Requests with a good ticket.", "outcome", self.requests)
        yield counter("edge_proxied", "Responses passed on from another service.", self.proxied)
        yield counters("edge_copies", "Copies fetched.", "outcome", self.copies)
        yield counter("edge_damaged_replicas", "Replicas that failed a check.", self.damaged)
        yield counter("edge_sent_bytes", "Body bytes sent.", self.sent_bytes)
        yield gauge("edge_month_bytes", "Body bytes sent this month (UTC).", stats["month_bytes"])
        yield gauge("edge_servers", "Servers in this process.", stats["servers"])
        yield gauge("edge_busy_servers", "Servers with no free stream.", stats["busy_servers"])
        yield gauge("edge_busy_streams", "Streams in use.", stats["busy_streams"])
        yield gauge("edge_replicas", "Replicas stored.", stats["replicas"])
        yield gauge("edge_stored_bytes", "The size of the replicas.", stats["stored_bytes"])
        yield gauge("edge_memory_bytes", "The size of the RAM cache.", stats["memory_bytes"])
        yield gauge("edge_linked", "1 while linked to a coordinator.", is_linked)

    def why_not_ready(self) -> list[str]:
        name, why, _ = self._link.status
        return [] if name == JOINED else ["not linked to a coordinator", f"{name}: {why}"]
