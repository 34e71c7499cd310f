"""The subcommands that tell a running cluster to do something."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer, find_token
from cdn_core.terminal.console import (
    AsJson,
    TlsAuthority,
    err,
    out,
    print_facts,
    print_table,
    to_json,
)

CoordinatorUrl = Annotated[str, typer.Option(envvar="EDGECDN_URL", help="The coordinator's URL.")]
EdgeName = Annotated[str, typer.Argument(metavar="NAME")]


class CallError(InputError):
    """A call has failed. It has no `status` if no coordinator has answered."""

    def __init__(self, message: str, status: int | None) -> None:
        super().__init__(message)
        self.status = status


def purge(
    ids: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ID]...", help="A path, or a URL at the cluster or at the origin."),
    ] = None,
    prefixes: Annotated[
        list[str] | None,
        typer.Option(
            "--prefix", help="Purge every id that begins with this path or URL. / is everything."
        ),
    ] = None,
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Drop an origin's contents. Once this ends, no new request gets their old bytes."""
    if not (ids or prefixes):
        raise InputError("name an id, like films/a.mp4, or a --prefix")
    answer = call(url, tls_ca, "POST", "purge", {"ids": ids or [], "prefixes": prefixes or []})
    if as_json:
        print(to_json(answer))
    else:
        out.print(f"Purged {answer['purged']:,} content{'s' * (answer['purged'] != 1)}.")
    if not answer["purged"]:
        err.print(
            "note: Nothing matched. Either the cluster holds no such content, or the name is"
            " wrong: an id must be a whole path, and a folder needs --prefix."
        )


def invite(
    name: EdgeName,
    address: Annotated[str, typer.Option(help="The URL at which viewers will reach that edge.")],
    streams: Annotated[int, typer.Option(min=1, help="The most streams it may offer.")] = 256,
    storage: Annotated[str, typer.Option(help="The most bytes it may store.")] = "1TB",
    zone: Annotated[
        str | None,
        typer.Option(envvar="EDGECDN_ZONE", help="The zone that it is in. Default: none."),
    ] = None,
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Issue the key with which someone else's edge joins. It voids that name's earlier key."""
    from cdn_core.scenario.units import parse_size

    try:
        limits = {"streams": streams, "storage": parse_size(storage)}
    except ValueError as error:
        raise InputError(f"--storage: {error}") from None
    asked = {"name": name, "address": address, **limits} | ({"zone": zone} if zone else {})
    answer = call(url, tls_ca, "POST", "invitations", asked)
    if as_json:
        print(to_json(answer))
    else:
        print_facts(
            *(
                (each, answer[each])
                for each in ("name", "address", "zone", "key")
                if answer.get(each)
            )
        )


def revoke(
    name: EdgeName,
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Void an invited edge's key. It gets no more traffic."""
    from cdn_core.protocol.edge_link import NAME_PATTERN

    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"no edge is invited as {name!r}")
    answer = call(url, tls_ca, "DELETE", f"invitations/{name}")
    if as_json:
        print(to_json(answer))
    else:
        out.print(f"Revoked {name}.")


def invitations(
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """List the invited edges, and why any of them gets no traffic."""
    found: list[dict[str, Any]] = []
    while page := call(url, tls_ca, "GET", f"invitations?limit=1000&offset={len(found)}")["items"]:
        found += page
    if as_json:
        print(to_json({"invitations": found}))
    else:
        zone = ["zone"] if any(each.get("zone") for each in found) else []
        columns = "name", "address", *zone, "standing", "why"
        print_table(
            columns, ([each[key] for key in columns] for each in found), range(len(columns))
        )


def call(
    url: str,
    authority: Path | None,
    method: str,
    route: str,
    body: Any = None,
    seconds: float = 120,
) -> Any:
    import httpx

    from cdn_core.web.addresses import checked_url
    from cdn_core.web.trust_store import client_context, trust, why_unreachable

    trust(authority)
    url, headers = checked_url(url, "--url"), bearer(find_token())
    try:
        response = httpx.request(
            method,
            f"{url}/api/v1/{route}",
            json=body,
            headers=headers,
            timeout=seconds,
            trust_env=False,
            verify=client_context(),
        )
        answer = response.json()
    except (httpx.RequestError, httpx.InvalidURL) as error:
        raise CallError(f"cannot reach {url}: {why_unreachable(error)}", None) from None
    except UnicodeError:
        raise InputError("an argument is not valid UTF-8") from None
    except ValueError:
        answer = None
    status = response.status_code
    if not isinstance(answer, dict):
        # A proxy answers in its own way while it finds no coordinator.
        why = f"{url} does not answer like an edgecdn coordinator"
        raise CallError(why, None) if status >= 500 else InputError(why)
    if status == 401:
        raise InputError(f"{url} refused this token; set EDGECDN_TOKEN to the cluster's")
    if not response.is_success:
        raise CallError(str(answer.get("detail", f"{url} answered {status}")), status)
    return answer
