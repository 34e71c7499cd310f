"""What Redis keeps, as JSON, of each of an origin's contents that an edge stores."""

from pydantic import BaseModel

from cdn_core.protocol.data_center_link import StoredResponse


class VersionRecord(BaseModel):
    catalog_version: str
    edition: StoredResponse
    checked_at: float
    """When the origin was last asked, by the wall clock."""
