"""Prints how each zone was served."""

from collections.abc import Sequence

from cdn_core.scenario.units import spell_size
from cdn_core.terminal.console import out, print_table
from cdn_core.zone_figures import NO_ZONE_LABEL, ZoneUse


def print_zones(uses: Sequence[ZoneUse]) -> None:
    if not uses:
        return
    out.print()
    print_table(
        ("zone", "bytes", "local", "from the origin", "from other zones", "to other zones"),
        [
            (
                *(use.name or NO_ZONE_LABEL, spell_size(use.bytes), f"{use.local_share:.1%}"),
                *map(spell_size, (use.origin_bytes, use.bytes_in, use.bytes_out)),
            )
            for use in uses
        ],
    )
