"""The subcommand that downloads a content."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cdn_core.errors import InputError
from cdn_core.scenario.units import spell_size
from cdn_core.terminal.console import AsJson, TlsAuthority, err, out, printable, to_json

if TYPE_CHECKING:
    from edgecdn.download.report import Report

_PROGRESS_SECONDS = 0.2


def get(
    url: Annotated[str, typer.Argument(metavar="URL", help="A content's URL at a cluster.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The file, or the folder for it. Default: the URL's last segment.",
        ),
    ] = None,
    parallel: Annotated[
        int, typer.Option(min=1, max=64, help="The most slices to fetch at once.")
    ] = 16,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Download a content from many edges at once, and check it. Run it again to resume."""
    import asyncio

    from cdn_core.tasks import race
    from cdn_core.web.trust_store import trust
    from edgecdn.download.address import Address
    from edgecdn.download.downloading import download
    from edgecdn.download.partial_file import PartialFile
    from edgecdn.download.report import Report

    trust(tls_ca)
    address, path = Address.parse(url), output or Path()
    if str(path) == "-":
        raise InputError("-o: slices arrive in any order, so they cannot go to standard output")
    path = path / address.file_name() if path.is_dir() else path
    report, began = Report(), time.monotonic()
    with PartialFile(path, may_replace=force) as file:
        try:
            asyncio.run(race(download(address, file, parallel, report), _show(path, report)))
        finally:
            if file.is_resumable:
                err.print("note: The partial file is kept. Run the same command to resume.")
    result = _result(path, report, time.monotonic() - began)
    if as_json:
        print(to_json(result))
        return
    out.print(printable(_summary(result)), soft_wrap=True)
    for note in result["notes"]:
        err.print(f"note: {note}")


async def _show(path: Path, report: "Report") -> None:
    import asyncio

    from cdn_core.terminal.progress import progress_bar

    began = time.monotonic()
    with progress_bar(printable(path.name)) as show:
        while True:
            await asyncio.sleep(_PROGRESS_SECONDS)
            have, size = report.have_bytes, report.size
            rate = spell_size(report.received_bytes / (time.monotonic() - began), "B/s")
            amount = f"{spell_size(have)} of {spell_size(size)}" if size else spell_size(have)
            show(have / size if size else 0, f"{amount}, {rate}")


def _result(path: Path, report: "Report", seconds: float) -> dict[str, Any]:
    notes = list(dict.fromkeys(report.notes))
    if report.version is None:
        notes.append(
            "The file could not be checked. Its server is no edgecdn cluster, or sent it directly."
        )
    elif report.unchecked_slices:
        notes.append(
            f"{report.unchecked_slices:,} of {report.slices:,} slices could not be checked. The"
            " data center sent them, and the coordinator did not know their digests."
        )
    return {
        "file": str(path),
        "size": report.size,
        "version": report.version,
        "checked": report.is_checked,
        "slices": report.slices,
        "resumed_bytes": report.resumed_bytes,
        "received_bytes": report.received_bytes,
        "edge_bytes": report.edge_bytes.total(),
        "edges": len(report.edge_bytes),
        "retries": {kind: report.retries[kind] for kind in ("failed", "slow", "wrong")},
        "seconds": round(seconds, 3),
        "notes": notes,
    }


def _summary(result: dict[str, Any]) -> str:
    rate = spell_size(result["received_bytes"] / max(result["seconds"], 0.001), "B/s")
    facts = [f"{spell_size(result['size'])} in {result['seconds']:.1f} s at {rate}"]
    if result["resumed_bytes"]:
        facts.append(f"{spell_size(result['resumed_bytes'])} resumed")
    if edges := result["edges"]:
        facts.append(f"{spell_size(result['edge_bytes'])} from {edges} edge{'s' * (edges != 1)}")
    if result["checked"]:
        facts.append(f"{result['slices']:,} slice{'s' * (result['slices'] != 1)} checked")
    return f"Saved {result['file']}: {', '.join(facts)}."
