"""The scenario as anyone may see it: without the origin's address or the zones' networks."""

from cdn_core.scenario.schema import Scenario
from coordinator.serving.locator import Locator

_HIDDEN_ORIGIN = "https://origin.invalid/"


def public_scenario(scenario: Scenario, locator: Locator) -> Scenario:
    """A zone that has networks shows one of its addresses, with which loadgen plays its viewers."""
    catalog, cluster = scenario.catalog, scenario.cluster
    if catalog.origin:
        catalog = catalog.model_copy(update={"origin": _HIDDEN_ORIGIN})
    if cluster.zones:
        examples, hidden = locator.example_addresses, {"asns": (), "countries": ()}
        zones = tuple(
            zone.model_copy(update={"networks": (examples[z],) if z in examples else (), **hidden})
            for z, zone in enumerate(cluster.zones, start=1)
        )
        cluster = cluster.model_copy(update={"zones": zones, "geo_database": None})
    return scenario.model_copy(update={"catalog": catalog, "cluster": cluster})
