"""Prometheus metrics that are read when they are scraped, so they cost a request nothing."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.responses import Response

shed_requests = {"queue": 0, "waiting": 0}
"""The requests that this process has refused as overload, by reason. Every service reports them."""


def counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"edgecdn_{name}", meaning, value=value)


def counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    """Label values come from the code or the scenario, so their number is bounded."""
    return _filled(CounterMetricFamily(f"edgecdn_{name}", meaning, labels=[label]), values)


def counters_by(
    name: str, meaning: str, labels: Sequence[str], values: Iterable[tuple[Sequence[str], float]]
) -> Metric:
    """Counters with several labels, each given with its values of those labels."""
    family = CounterMetricFamily(f"edgecdn_{name}", meaning, labels=labels)
    for key, value in values:
        family.add_metric(key, value)
    return family


def gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"edgecdn_{name}", meaning, value=value)


def gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(GaugeMetricFamily(f"edgecdn_{name}", meaning, labels=[label]), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, float]) -> Metric:
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class MetricsPage(Collector):
    def __init__(self, read: Callable[[], Iterable[Metric]]) -> None:
        self._read = read
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterable[Metric]:
        yield from self._read()
        yield counters("shed_requests", "Requests refused as overload.", "reason", shed_requests)

    def render(self) -> Response:
        page = generate_latest(self._registry)
        return Response(page, media_type="text/plain; version=0.0.4; charset=utf-8")
