"""Parses and prints sizes, durations, rates and shares as people write them."""

import math
import re
from decimal import Decimal

_MULTIPLES = {"": 1, "b": 1}
for _power, _letter in enumerate("kmgtp", start=1):
    _MULTIPLES[f"{_letter}b"] = 1000**_power
    _MULTIPLES[f"{_letter}ib"] = 1024**_power
_SECONDS = {
    name: seconds
    for seconds, names in (
        (1, "s sec second seconds"),
        (60, "m min minute minutes"),
        (3600, "h hour hours"),
        (86_400, "d day days"),
        (604_800, "w week weeks"),
        (31_536_000, "y year years"),
    )
    for name in names.split()
}

_SIZE = re.compile(r"(\d+(?:_\d+)*(?:\.\d*)?(?:e[+-]?\d\d?)?|\.\d+)\s*([a-z]*)")


def parse_size(text: str) -> int:
    """Return the bytes in a text like `16 KiB` or `1.5 MB`. An ambiguous `Gb` is refused."""
    if re.search(r"[KMGTP]i?b\s*$", text):
        raise ValueError(f"{text!r} could be bits or bytes; write bytes with a capital B, like GB")
    match = _SIZE.fullmatch(text.strip().lower())
    if match is None or match[2] not in _MULTIPLES:
        raise ValueError(f'{text!r} is not a size; write it like "16 KiB" or "1.5 MB"')
    return round(Decimal(match[1]) * _MULTIPLES[match[2]])


def spell_size(count: float, unit: str = "B") -> str:
    """Write a number with three digits and a decimal prefix, like `1.5 MB`."""
    power = min(int(math.log10(max(count, 1) / 0.9995) // 3), 6)
    return f"{count / 1000**power:.3g} {' kMGTPE'[power].strip()}{unit}"


def parse_plain_size(text: str) -> int:
    """Parse a content's size. Nobody gives that in bits, so `16 Kb` is taken as bytes too."""
    return parse_size(text.upper())


def parse_upload_rate(text: str) -> int:
    """Parse `cluster.upload_rate`, which accepts spellings that `parse_rate` finds ambiguous.

    Existing scenarios rely on `MBps` meaning bits, and on `mb/s` meaning bytes.
    """
    lenient = re.sub(r"(?i)bps\s*$", "bps", text)
    return parse_rate(re.sub(r"(?<=[kmgt])(i?)b(?=\s*$)|(?<=[mgt])(i?)b(?=/s)", r"\1\2B", lenient))


def parse_duration(text: str) -> float:
    """Return the seconds in a text like `90 s` or `1.5 h`. An ambiguous `M` is refused."""
    match = _SIZE.fullmatch(text.strip().lower())
    if match is None or (match[2] or "s") not in _SECONDS or text.strip().endswith("M"):
        raise ValueError(
            f'{text!r} is not a duration; write it like "90 s", "5 min", "1 h" or "7 d"'
        )
    return float(Decimal(match[1]) * _SECONDS[match[2] or "s"])


def parse_share(text: str) -> float:
    """Parse a share that is written like `0.8` or like `80%`."""
    number = text.strip().removesuffix("%")
    try:
        return float(Decimal(number) / (1 if number == text.strip() else 100))
    except (ArithmeticError, ValueError):
        raise ValueError(f"{text!r} is not a share; write it like 0.8 or 80%") from None


def parse_rate(text: str) -> int:
    """Return the bytes a second in a text like `2 MiB/s` or `20 Mbit/s`."""
    amount = re.sub(r"\s*(/|per)\s*s(ec(ond)?)?$", "", text.strip(), flags=re.IGNORECASE)
    bits = re.fullmatch(r"(.*?)((?i:bits?)|bps|BPS)", amount)
    if not bits and re.search(r"(?i:[kmgtp]i?)(b|Bps)$", amount):
        raise ValueError(f"{text!r} could be bits or bytes; write Mbit/s or MB/s")
    try:
        return parse_size(bits[1] + "B") // 8 if bits else parse_size(amount)
    except ValueError:
        raise ValueError(f'{text!r} is not a rate; write it like "20 Mbit/s" or "2 MB/s"') from None
