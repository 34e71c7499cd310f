"""The exception that becomes an error response."""


class HttpError(Exception):
    """A request cannot be served. The viewer gets this status, with the reason as plain text."""

    def __init__(self, status: int, reason: str, *fields: tuple[str, str]) -> None:
        super().__init__(reason)
        self.status, self.reason, self.fields = status, reason, fields
