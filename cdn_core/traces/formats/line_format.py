"""Reads lines that the user describes with an nginx `log_format` or an Apache `LogFormat`.

The format is translated into one regular expression, with a group for each field that has a role.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.durations import Timing
from cdn_core.traces.roles.assignment import (
    by_role,
    chosen_roles,
    describe,
    with_client,
    without_unwanted,
)
from cdn_core.traces.roles.guessing import Roles
from cdn_core.traces.roles.names import ranked
from cdn_core.traces.roles.vendor_columns import NGINX, roles_of

# httpd.apache.org/docs/2.4/mod/mod_log_config.html, under the names that nginx has for them.
_APACHE = {
    **{"r": "request", "m": "request_method", "U": "uri", "q": "query_string", "s": "status"},
    **{"b": "body_bytes_sent", "B": "body_bytes_sent", "O": "bytes_sent", "t": "time_local"},
    **{"v": "server_name", "V": "host", "h": "remote_addr", "H": "server_protocol"},
    "a": "client_ip",
}
_APACHE_HEADERS = {"i": "http", "o": "sent_http"}
_DURATIONS = {
    "request_time": "s",  # nginx.org/en/docs/http/ngx_http_log_module.html
    **{"%D": "us", "%{us}T": "us", "%{ms}T": "ms"},  # Apache, and varnishncsa
    # fastly.com/documentation/guides/integrations/streaming-logs/useful-variables-to-log
    **{"%{time.elapsed.usec}V": "us", "%{time.elapsed.msec}V": "ms", "%{time.elapsed}V": "s"},
    **{"%{s}T": "s", "%T": "s"},
}
"""The fields with the time that a whole response took, and their units. The finest come first."""
_CACHE_STATUSES = ("%{Varnish:handling}x", "%{fastly_info.state}V")
_DIRECTIVE = re.compile(
    r"(?P<clock>%\{[^}]*\}t(?:[.,]%\{[mu]sec_frac\}t)?(?: ?%\{%[^}]*\}t)*)"
    r"|%[<>]?!?[\d,]*(?:\{(?P<argument>[^}]*)\})?[<>]?(?P<letter>\^t[io]|[A-Za-z%])"
)
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_WORD = r"\S*?(?:(?:,| :) \S+?)*"
"""A field without spaces, or a list of such."""
_SHAPES = {
    "time_local": r"[0-9]{1,2}/[^/ ]+/[0-9]{4}:[0-9:.]+(?: [+-][0-9]{4})?",
    "time_iso8601": r"[0-9]{4}-[0-9T:.+Z-]+",
    "msec": r"[0-9]+(?:\.[0-9]+)?",
    "status": r"[0-9]{3}|-",
    "body_bytes_sent": r"[0-9]+|-",
    "bytes_sent": r"[0-9]+|-",
    "request": r"\S+ \S+ HTTP/[0-9.]+|.*?",
    "request_method": r"[A-Za-z_-]*",
    "request_uri": r"\S*?",
    "uri": r"[^?]*?",
    "is_args": r"\??",
    **dict.fromkeys(("host", "http_host", "server_name"), r"[^\s/]*?"),
    **dict.fromkeys(("args", "query_string"), r"\S*?"),
    "scheme": r"[a-z]*",
    # An IPv6 address keeps its colons, even if a colon and a port follow it.
    **dict.fromkeys(("remote_addr", "client_ip"), rf"[0-9a-fA-F]*:[0-9a-fA-F:.]*|{_WORD}"),
}


class LineFormat:
    format = "line-format"

    def __init__(self, sample: Sequence[str], options: LogOptions) -> None:
        text = _unquoted(options.line_format or "")
        is_nginx = bool(_VARIABLE.search(text))
        parts = list(_nginx(text) if is_nginx else _apache(text))
        names = list(dict.fromkeys(name for name, _ in parts if name))
        roles = _known_roles(names) | chosen_roles(names, options)
        for role, needed in {"time": "$time_local or %t", "id": "$request or %r"}.items():
            if role not in roles:
                raise InputError(f"line_format has no field like {needed}; or set {role}_column")
        unit = options.duration_unit or _DURATIONS.get("".join(roles.get("duration", ())))
        if roles.get("duration") and not unit:
            raise InputError("the unit of duration_column is not known; set duration_unit")
        self.timing = Timing(unit or "s", "end" if is_nginx or "%{end:" in text else "start")
        self._roles = with_client(
            without_unwanted(roles, options), dict.fromkeys(names, ()), options
        )
        self.columns: Mapping[str, str] = describe(self._roles)
        wanted = {name for names in self._roles.values() for name in names}
        self._cells = {name: pl.col(f"_{names.index(name)}") for name in wanted}
        self._pattern = "^"
        for name, shape in parts:
            self._pattern += (
                f"(?<_{names.index(name)}>{shape})" if name in wanted else f"(?:{shape})"
            )
            wanted.discard(name)
        self._pattern += r"(?:\s|$)"
        if not pl.Series(sample, dtype=pl.String).str.contains(self._pattern).any():
            raise InputError(f"line_format does not match its lines, like {sample[0]!r:.200}")

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.lines.filter(~block.lines.str.starts_with("#"))
        fields = lines.str.extract_groups(self._pattern).struct.unnest()
        return fields.select(by_role(self._roles, self._cells))


def _known_roles(names: Sequence[str]) -> Roles:
    roles = roles_of(NGINX, names)
    if durations := [name for name in _DURATIONS if name in names]:
        roles["duration"] = durations[:1]
    statuses = ranked("cache_status", (name for name in names if "%" not in name))
    if found := [*statuses, *(name for name in _CACHE_STATUSES if name in names)]:
        roles["cache_status"] = found[:1]
    return roles


def _unquoted(text: str) -> str:
    """Extract the format string, in case the user has pasted the server's whole directive."""
    if directive := re.match(r"\s*(log_format\s+\w+(\s+escape=\w+)?|LogFormat)\s", text):
        strings = re.findall(r"""(['"])((?:\\.|(?!\1).)*)\1""", text[directive.end() :], re.DOTALL)
        text = "".join(string for _, string in strings)
    elif re.fullmatch(r"(\s*'[^']*')+;?\s*", text):
        text = "".join(re.findall(r"'([^']*)'", text))
    return text.replace('\\"', '"').replace("\\t", "\t").removesuffix("\\n").strip("\n")


def _nginx(text: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the pattern of each field. Literal text has an empty name."""
    end = 0
    for match in _VARIABLE.finditer(text):
        yield "", pl.escape_regex(text[end : match.start()])
        yield _field(match[1] or match[2], text, match)
        end = match.end()
    yield "", pl.escape_regex(text[end:])


def _apache(text: str) -> Iterator[tuple[str, str]]:
    """Yield the same as `_nginx` for an Apache format, with nginx's names for the fields."""
    end = 0
    for match in _DIRECTIVE.finditer(text):
        yield "", pl.escape_regex(text[end : match.start()])
        letter, argument, end = match["letter"], match["argument"], match.end()
        if match["clock"]:
            spaces = match["clock"].count(" ") + 4 * match["clock"].count("%c")
            yield "time_local", rf"\S+?(?: +\S+?){{{spaces}}}"
        elif letter == "%":
            yield "", "%"
        elif letter == "t":
            yield from (("", r"\["), ("time_local", _SHAPES["time_local"]), ("", r"\]"))
        elif letter == "q":
            yield "query_string", r"(?:\?\S*?)?"
        elif argument and letter in _APACHE_HEADERS:
            header = argument.lower().replace("-", "_")
            yield _field(f"{_APACHE_HEADERS[letter]}_{header}", text, match)
        else:
            directive = f"%{{{argument}}}{letter}" if argument else f"%{letter}"
            is_variable = letter == "V" and argument  # Fastly's, and not Apache's server name.
            yield _field(directive if is_variable else _APACHE.get(letter, directive), text, match)
    yield "", pl.escape_regex(text[end:])


def _field(name: str, text: str, match: re.Match[str]) -> tuple[str, str]:
    is_quoted = text[: match.start()].endswith('"') and text[match.end() :].startswith('"')
    if is_quoted:
        return name, r'(?:[^"\\]|\\.)*'
    # Only headers and lists of upstreams have spaces. Any more freedom would hide a wrong format.
    has_spaces = re.match(r"(sent_|upstream_)?http_|remote_user|%u", name)
    return name, _SHAPES.get(name, r".*?" if has_spaces else _WORD)
