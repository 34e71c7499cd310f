"""Formats a service's own log: JSON lines for machines, or `key=value` text for a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

_STANDARD = {*logging.makeLogRecord({}).__dict__, "message", "color_message"}
"""The attributes that every log record has. Any others came from `extra`, and are printed."""


def configure_logs(service: str, level: str = "info", style: str = "auto") -> None:
    as_text = style == "text" or (style == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(service, as_text))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for chatty in ("uvicorn", "websockets", "numba", "asyncio", "matplotlib", "redis"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    logging.getLogger("uvicorn.error").setLevel(logging.WARNING)
    # Cutting a response short is how a service tells a client that it must not trust the body.
    logging.getLogger("uvicorn.error").addFilter(
        lambda record: "without completing response" not in record.getMessage()
    )


class _Formatter(logging.Formatter):
    def __init__(self, service: str, as_text: bool) -> None:
        super().__init__()
        self._service, self._as_text = service, as_text

    def format(self, record: logging.LogRecord) -> str:
        fields: dict[str, Any] = {k: v for k, v in vars(record).items() if k not in _STANDARD}
        error = self.formatException(record.exc_info) if record.exc_info else ""
        level, event = record.levelname.lower(), record.getMessage()
        if self._as_text:
            details = "".join(f" {key}={value!r}" for key, value in fields.items())
            return f"{self._service} {level}: {event}{details}\n{error}".rstrip()
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": level, "service": self._service, "event": event}
        return json.dumps(head | fields | ({"traceback": error} if error else {}), default=str)
