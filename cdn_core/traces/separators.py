"""Undoes the separators with which spreadsheets save numbers in each language."""

import polars as pl


def without_separators(texts: pl.Series) -> pl.Series:
    """Remove the separators between thousands, and turn a decimal comma into a point.

    A comma or a point separates thousands if another comma or point follows it.
    """
    texts = texts.str.replace_all(r"[' \u00a0\u202f]", "")
    for mark, pattern in ((",", r",.*[.,]"), (".", r"\..*[.,]")):
        groups = texts.str.extract(f"^[^.,]*({pattern})").is_not_null()
        texts = texts.str.replace_all(mark, "", literal=True).zip_with(groups, texts)
    return texts.str.replace(",", ".", literal=True)
