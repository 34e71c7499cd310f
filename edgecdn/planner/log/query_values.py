"""Splits queries into the values of their parameters."""

from urllib.parse import unquote_plus

import polars as pl

UNNAMED = ""
"""Stands for the parameters that a rule cannot name, like the `12345` in `app.js?12345`."""

_MOST_NAMES = 32
"""The rarer names count as unnamed, because each name costs passes over the requests."""
_NAME = r"^.{1,64}$"
_FLAG = r"^[A-Za-z_-]{1,12}$"
"""A parameter without a value is named only if it is a word. Any other may be a token."""
_SECRET = r"^(?:\S{16,}|\S*(?:\d[a-zA-Z]|[a-zA-Z]\d)\S*)$"
_SHORTEST_SECRET = 8


def values_by_name(queries: pl.Series) -> dict[str, pl.Series]:
    """Return each parameter's value in every query, which is null where it is absent."""
    name, value = pl.col("name"), pl.col("value")
    each = pl.DataFrame({"text": queries.str.split("&")}).with_row_index("row").explode("text")
    parts = pl.col("text").str.splitn("=", 2).struct
    each = each.filter(pl.col("text") != "").with_columns(
        name=parts[0], value=parts[1].fill_null("")
    )
    # Base64 ends in equals signs, which do not make a name of what precedes them.
    counts = each.group_by(name).agg(pl.len(), has_value=value.str.contains("[^=]").any())
    is_name = (
        pl.when("has_value").then(name.str.contains(_NAME)).otherwise(name.str.contains(_FLAG))
    )
    usual = counts.filter(is_name).sort("len", name, descending=[True, False])["name"]
    names = {text: unquote_plus(text) for text in usual.head(_MOST_NAMES)}
    each = each.with_columns(
        name.replace_strict(names, default=UNNAMED, return_dtype=pl.String),
        value=pl.when(name.is_in(list(names))).then(value).otherwise("text"),
    )
    found, absent = {}, pl.repeat(None, len(queries), dtype=pl.String, eager=True)
    for (text,), part in sorted(each.partition_by("name", as_dict=True).items()):
        joined = part.group_by("row", maintain_order=True).agg(value.str.join("&"))
        found[str(text)] = absent.clone().scatter(joined["row"], joined["value"])
    return found


def look_secret(values: pl.Series) -> int:
    """Count the values that look like signatures or tokens."""
    return int((values.str.contains(_SECRET) & (values.str.len_bytes() >= _SHORTEST_SECRET)).sum())
