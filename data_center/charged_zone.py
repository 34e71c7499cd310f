"""The zone that is charged for what the origin sends.

The service sets it for each request. The tasks that the request starts inherit it, so a download
that several zones share is charged to the zone whose request began it.
"""

from contextvars import ContextVar

from cdn_core.protocol.zone_tags import NO_TAG

charged_zone = ContextVar("charged_zone", default=NO_TAG)
