"""The dates of HTTP's header fields."""

from datetime import UTC
from email.utils import parsedate_to_datetime


def timestamp(text: str | None) -> float | None:
    """None if there is no valid one."""
    try:
        date = parsedate_to_datetime(text or "")
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None
