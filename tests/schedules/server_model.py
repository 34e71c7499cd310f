"""What one server of a modelled edge truly stores and sends."""

from dataclasses import dataclass, field

from cdn_core.protocol import messages
from cdn_core.protocol.contents import Content
from tests.schedules.world import Violation


@dataclass(eq=False)
class Copy:
    order: messages.Fetch
    is_vouched: bool
    has_begun: bool = False
    has_bytes: bool = False


@dataclass
class Server:
    name: str
    stored: dict[str, Content]
    storage: int = 0
    streams: int = 0
    busy_streams: int = 0
    incoming: dict[str, Copy] = field(default_factory=dict)
    leaving: dict[str, tuple[Content, float]] = field(default_factory=dict)
    damaged: list[Content] = field(default_factory=list)

    def find(self, name: str, version: str, now: float, *, may_pass: bool) -> Content | None:
        leaving, until = self.leaving.get(name, (None, 0))
        copy = self.incoming.get(name) if may_pass else None
        found = self.stored.get(name), until > now and leaving, copy and copy.order.content
        return next((each for each in found if each and each.version == version), None)

    def check_storage(self, is_sized: bool) -> None:
        taken = [*self.stored.values(), *(copy.order.content for copy in self.incoming.values())]
        used = sum(content.size for content in taken) if is_sized else len(taken)
        if used > self.storage:
            names = [content.id for content in taken]
            raise Violation("storage", f"{self.name} needs {used} of {self.storage} for {names}")
