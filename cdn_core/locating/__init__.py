"""Finding a viewer's zone from its address. `ZoneMap` does it for a cluster and for a log alike."""

from cdn_core.locating.zone_map import ZoneMap

__all__ = ["ZoneMap"]
