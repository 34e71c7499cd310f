"""The one place that asks which kind of catalog a scenario has."""

import logging
from collections.abc import Callable

from cdn_core.protocol.data_center_link import Manifest
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import load_demand
from cdn_core.workload.slicing import slice_demand
from coordinator.catalog.cached import CachedCatalog
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.listed import ListedCatalog
from coordinator.data_center_client import DataCenterClient

log = logging.getLogger(__name__)


def catalog_class(scenario: Scenario) -> type[Catalog]:
    return CachedCatalog if scenario.catalog.origin else ListedCatalog


def open_catalog(
    scenario: Scenario,
    manifest: Manifest,
    data_center: DataCenterClient,
    surely_leads: Callable[[], bool],
) -> Catalog:
    """This costs as much as the manifest is long, so it belongs in a thread."""
    if catalog_class(scenario) is CachedCatalog:
        return CachedCatalog(scenario, data_center, surely_leads)
    if manifest.slice_size != scenario.catalog.slice_bytes:
        log.warning(
            "the data center has another catalog.slice_size, which is the one in force",
            extra={"slice_size": manifest.slice_size},
        )
        catalog = scenario.catalog.model_copy(update={"slice_size": manifest.slice_size})
        scenario = scenario.model_copy(update={"catalog": catalog})
    demand = load_demand(scenario, {content.id: content.size for content in manifest.contents})
    return ListedCatalog(scenario, slice_demand(scenario, demand), manifest)
