"""The subcommands that store contents ahead of demand, and pin them."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cdn_core.errors import InputError
from cdn_core.scenario.units import parse_rate, spell_size
from cdn_core.terminal.console import AsJson, TlsAuthority, err, out, print_table, to_json
from cdn_core.text import detect_encoding
from edgecdn.cli.control import CallError, CoordinatorUrl, call

Paths = Annotated[
    list[str] | None, typer.Argument(metavar="[PATH]...", help="A path below /content/.")
]
PathsFile = Annotated[
    Path | None,
    typer.Option(
        "--from", metavar="FILE", help="Also read paths, one a line. - is standard input."
    ),
]

_POLL_SECONDS = 0.25
_FAILOVER_SECONDS = 60
"""How long a preload waits for a cluster that has no leader, or whose edges are still joining."""
_LOOKUP_SECONDS = 3600
"""The coordinator answers only once it has asked the origin about every path."""
_LEAST_RATE = 1000


def preload(
    paths: Paths = None,
    source: PathsFile = None,
    replicas: Annotated[int, typer.Option(min=1, help="The servers that store each slice.")] = 1,
    zone: Annotated[
        str | None, typer.Option(help="Fill this zone. Default: any that are not exclusive.")
    ] = None,
    pin: Annotated[
        bool, typer.Option("--pin", help="Keep the replicas until unpin or purge.")
    ] = False,
    rate: Annotated[str, typer.Option(help="The rate of all the copies together.")] = "100Mbit/s",
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Store contents on the edges ahead of demand. What cannot fit is refused as a whole."""
    try:
        bytes_per_second = parse_rate(rate)
    except ValueError as error:
        raise InputError(f"--rate: {error}") from None
    if bytes_per_second < _LEAST_RATE:
        raise InputError(f"--rate: {rate!r} is less than {spell_size(_LEAST_RATE, 'B/s')}")
    if not (named := _named(paths, source)):
        raise InputError("name a path, like films/a.mp4, or a file of paths with --from")
    asked = {"paths": named, "replicas": replicas, "pin": pin, "bytes_per_second": bytes_per_second}
    asked |= {"zone": zone} if zone else {}
    began, ask = time.monotonic(), functools.partial(call, url, tls_ca)
    state = _see_through(ask, asked)
    if state["state"] != "done":
        why = f"has failed: {state['problem']}" if state["problem"] else "was cancelled"
        stays = "; edgecdn pins shows the pins that stay" * bool(pin and state["problem"])
        raise InputError(f"the preload {why}{stays}")
    seconds = time.monotonic() - began
    if as_json:
        print(to_json(state | {"seconds": round(seconds, 3)}))
        return
    where = f" for the zone {state['zone']}" if zone else ""
    out.print(
        f"{'Pinned' if pin else 'Stored'} {_count(replicas, 'replica')} of"
        f" {_count(state['contents'], 'content')} ({_count(state['slices'], 'slice')},"
        f" {spell_size(state['bytes'] / replicas)}){where} in {seconds:.1f} s. Copied"
        f" {spell_size(state['data_center_bytes'])} from the data center and"
        f" {spell_size(state['peer_bytes'])} between edges, at no more than {rate}.",
        soft_wrap=True,
    )


def unpin(
    paths: Paths = None,
    source: PathsFile = None,
    prefixes: Annotated[
        list[str] | None,
        typer.Option("--prefix", help="Unpin every path that begins with this. / is everything."),
    ] = None,
    zone: Annotated[
        str | None, typer.Option(help="Unpin only in this zone. Default: everywhere.")
    ] = None,
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Undo preload --pin. The replicas stay until the policy evicts them."""
    if not ((named := _named(paths, source)) or prefixes):
        raise InputError("name a path, like films/a.mp4, or a --prefix")
    asked = {"paths": named, "prefixes": prefixes or []}
    answer = call(url, tls_ca, "POST", "unpin", asked | ({"zone": zone} if zone else {}))
    if as_json:
        print(to_json(answer))
    else:
        out.print(f"Unpinned {_count(answer['unpinned'], 'content')}.")
    if not answer["unpinned"]:
        err.print("note: Nothing matched. edgecdn pins lists what is pinned.")


def pins(
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """List the pinned contents, and why any of them lacks replicas."""
    found: list[dict[str, Any]] = []
    while page := call(url, tls_ca, "GET", f"pins?limit=1000&offset={len(found)}")["items"]:
        found += page
    if as_json:
        print(to_json({"pins": found}))
        return
    rows = (
        (
            each["id"],
            _replicas_of(each),
            "" if each["size"] is None else spell_size(each["size"]),
            spell_size(each["stored_bytes"]),
            "complete" if each["complete"] else each["problem"] or "incomplete",
        )
        for each in found
    )
    print_table(("id", "replicas", "size", "stored", "status"), rows, (0, 4))


def _replicas_of(pin: dict[str, Any]) -> str:
    in_zones = [f"{count:,} in {name}" for name, count in pin.get("zones", {}).items()]
    return ", ".join([f"{pin['replicas']:,}"] * (pin["replicas"] > 0) + in_zones)


def _see_through(ask: Callable[..., Any], asked: dict[str, Any]) -> dict[str, Any]:
    """Begin a preload and wait for its end. If a new leader does not know it, ask for it again."""
    from cdn_core.terminal.progress import progress_bar

    state: dict[str, Any] | None = None
    was_accepted, heard_at = False, time.monotonic()
    rate = spell_size(8 * asked["bytes_per_second"], "bit/s")
    with progress_bar("Preloading") as show:
        while state is None or state["state"] == "running":
            try:
                if state is None:
                    state = ask("POST", "preload", asked, seconds=_LOOKUP_SECONDS)
                else:
                    time.sleep(_POLL_SECONDS)
                    state = ask("GET", f"preload/{state['id']}", seconds=10)
            except CallError as error:
                if state and error.status == 404:
                    err.print("note: The leader or its catalog has changed. The preload resumes.")
                    state = None
                elif (
                    error.status not in ((None, 502, 503, 504) if was_accepted else (503,))
                    or time.monotonic() > heard_at + _FAILOVER_SECONDS
                ):
                    raise InputError(_refusal(error, was_accepted)) from None
                show(state["stored_bytes"] / (state["bytes"] or 1) if state else 0, str(error))
                time.sleep(_POLL_SECONDS)
                continue
            except KeyboardInterrupt:
                with contextlib.suppress(CallError):
                    if state and ask("DELETE", f"preload/{state['id']}", seconds=10):
                        err.print("note: The preload is cancelled.")
                raise
            was_accepted, heard_at = True, time.monotonic()
            stored, total = state["stored_bytes"], state["bytes"]
            show(stored / (total or 1), f"{spell_size(stored)} of {spell_size(total)}, at {rate}")
    return state


def _refusal(error: CallError, was_accepted: bool) -> str:
    if was_accepted:
        return f"the preload was cut off, and the same command resumes it: {error}"
    return f"nothing was stored: {error}" if error.status in (409, 422, 502) else str(error)


def _named(paths: list[str] | None, source: Path | None) -> list[str]:
    named = list(paths or ())
    if source is not None:
        try:
            data = sys.stdin.buffer.read() if str(source) == "-" else source.read_bytes()
            lines = data.decode(detect_encoding(data[:512])).splitlines()
        except OSError as error:
            raise InputError(f"--from: cannot read {source}: {error.strerror}") from None
        except UnicodeError:
            raise InputError(f"--from: {source} is not text in UTF-8") from None
        named += [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    if url := next((each for each in named if "://" in each.partition("?")[0]), None):
        shown = url.partition("?")[0].rpartition("@")[2]
        raise InputError(f"{shown} is a URL; give the content's path, like films/a.mp4")
    return named


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
