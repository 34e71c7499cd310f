"""The figures by which results, plans and a live cluster's stats describe zones."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # The small edge's command line imports this module, and has no NumPy.
    from numpy.typing import NDArray

NO_ZONE_LABEL = "(none)"
"""What a table calls the viewers and the servers that are in no zone."""


class ZoneBytes(NamedTuple):
    """What has been counted for one zone."""

    asked: float
    """The bytes that its viewers asked for."""
    local: float
    """Those of them that came from a replica without ever leaving the zone."""
    origin: float
    """The bytes that the origin sent for its viewers, and for copies to its servers."""


@dataclass(frozen=True)
class ZoneUse:
    """How the viewers of one zone were served. The name is empty for the viewers in no zone."""

    name: str
    bytes: int
    local_share: float
    origin_bytes: int
    bytes_in: int
    """The bytes that the servers of other zones sent to its viewers and its servers."""
    bytes_out: int
    """The bytes that its servers sent to other zones."""


@dataclass(frozen=True)
class ZoneFlow:
    """The bytes that the servers of one zone sent to the viewers and the servers of another."""

    source: str
    destination: str
    bytes: int


Flows = Mapping[tuple[int, int], float]
"""The bytes between zones, by the numbers of the source and of the destination."""


def flows_of(matrix: "NDArray[Any]") -> Flows:
    """Return the flows that are not 0, from a matrix with a row for each source."""
    return {(int(a), int(b)): float(matrix[a, b]) for a, b in zip(*matrix.nonzero(), strict=True)}


def cost_of(asked: float, origin: float, crossing: float, cross_zone_cost: float) -> float:
    """Return the cost of some traffic, as a share of what it would cost without edges."""
    return (origin + cross_zone_cost * crossing) / max(asked, 1)


def local_share_of(zones: Collection[ZoneBytes]) -> float:
    return sum(zone.local for zone in zones) / max(sum(zone.asked for zone in zones), 1)


def zone_uses(names: Sequence[str], zones: Iterable[ZoneBytes], flows: Flows) -> list[ZoneUse]:
    """Describe the zones, which are given by their numbers. Without zones, the list is empty.

    Whatever is in no zone comes last, and only if it has any traffic.
    """
    into, out_of = [0.0] * len(names), [0.0] * len(names)
    for (source, destination), sent in flows.items():
        out_of[source] += sent
        into[destination] += sent
    rest, *uses = (
        ZoneUse(name, round(z.asked), local_share_of([z]), round(z.origin), round(i), round(out))
        for name, z, i, out in zip(names, zones, into, out_of, strict=True)
    )
    return [*uses, rest] if uses and (rest.bytes or rest.bytes_out or rest.origin_bytes) else uses


def zone_flows(names: Sequence[str], flows: Flows) -> list[ZoneFlow]:
    """Describe the flows that are not empty, the largest first."""
    largest = sorted(flows.items(), key=lambda flow: (-flow[1], flow[0]))
    return [
        ZoneFlow(names[a], names[b], round(sent)) for (a, b), sent in largest if round(sent) > 0
    ]
