"""Makes the same path on two hosts two different contents.

Most logs have one host, and their ids should stay as they were logged. So ids on the first host
stay bare while the log is read, and get their host at the end only if another host has appeared.
"""

import polars as pl

_URL = r"^(?i:https?)://(?<host>[^/?]*?)(?::80|:443)?(?<path>[/?].*)?$"
_MARK = "\0"
"""Marks an id to which this module has added a host. Decoding removes it from a log's own text."""


class Hosts:
    def __init__(self) -> None:
        self._first: str | None = None

    def qualified(self, records: pl.DataFrame) -> pl.Series:
        """Return the records' ids, with the host added to those that are not on the first host."""
        ids = records["id"]
        if "host" not in records:
            return ids
        hosts = records["host"].fill_null("")
        spellings = hosts.head(1) if (hosts == hosts[0]).all() else hosts
        usual = {text: _usual(text) for text in spellings.unique(maintain_order=True)}
        self._first = self._first or next(filter(None, usual.values()), None)
        others = {text: host for text, host in usual.items() if host and host != self._first}
        if not others:
            return ids
        host = pl.col("host").replace_strict(others, default=None, return_dtype=pl.String)
        return records.select(pl.coalesce(_on(_MARK + "http://" + host), "id")).to_series()

    def named(self, ids: pl.Series) -> pl.DataFrame:
        """Return the final `id` for each distinct id.

        If any is a whole URL, a `key` column is added, which is equal for all spellings of one URL.
        """
        table = pl.DataFrame({"id": ids})
        if not ids.str.contains("://", literal=True).any():
            return table
        if ids.str.starts_with(_MARK).any():
            bare = _on(pl.lit(f"http://{self._first}"))
            is_marked = pl.col("id").str.starts_with(_MARK)
            full = pl.when(is_marked).then(pl.col("id").str.slice(1)).otherwise(bare)
            table = table.select(id=pl.coalesce(full, "id"))
        parts = table["id"].str.extract_groups(_URL).struct.unnest()
        hosts = parts["host"].str.to_lowercase()
        path = parts["path"].fill_null("/")
        # HTTP/2 requests are often logged as whole URLs, beside the bare paths of HTTP/1.
        if hosts.drop_nulls().n_unique() == 1:
            hosts = hosts.str.slice(0, 0)
        return table.with_columns(key=(hosts + path).fill_null(table["id"]))


def _on(origin: pl.Expr) -> pl.Expr:
    """Prefix each id with `origin`. The result is null for an id that is already a whole URL."""
    name = pl.col("id")
    return pl.when(~name.str.contains(r"^\w+://")).then(origin + "/" + name.str.strip_prefix("/"))


def _usual(host: str) -> str:
    """Normalise a host's case, port and final dot. A placeholder like `-` becomes empty."""
    name, colon, port = host.strip(' "').lower().rpartition(":")
    host = (name if port in ("80", "443") else name + colon + port).removesuffix(".")
    return "" if host in ("-", "_") else host
