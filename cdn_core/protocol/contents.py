"""The description of one content."""

from pydantic import BaseModel, ConfigDict, Field


class Content(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str = Field(examples=["films/intro.mp4"])
    size: int = Field(ge=0, examples=[16384])
    digest: str = Field(description="SHA-256 in hex. Empty until an origin has sent all of it.")
    type: str = Field(examples=["video/mp4"])
    edition: str = Field(default="", description="The version of a web server's content.")

    @property
    def version(self) -> str:
        """A name for these bytes, which differs from that of the content's other versions."""
        return self.edition or self.digest[:12]
