"""The subcommands that tell a running cluster to do something."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer, find_token
from cdn_core.terminal.console import AsJson, TlsAuthority, out, to_json

CoordinatorUrl = Annotated[str, typer.Option(envvar="EDGECDN_URL", help="The coordinator's URL.")]


def purge(
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    prefixes: Annotated[
        list[str] | None,
        typer.Option("--prefix", help="Purge every id that begins so. / is everything."),
    ] = None,
    url: CoordinatorUrl = "http://127.0.0.1:8000",
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Drop an origin's contents. Once this ends, no new request gets their old bytes."""
    if not (ids or prefixes):
        raise InputError("name an id, like films/a.mp4, or a --prefix")
    answer = post(url, tls_ca, "/api/v1/purge", {"ids": ids or [], "prefixes": prefixes or []})
    if as_json:
        print(to_json(answer))
    else:
        out.print(f"Purged {answer['purged']:,} content{'s' * (answer['purged'] != 1)}.")


def post(url: str, authority: Path | None, path: str, body: Any) -> Any:
    import httpx

    from cdn_core.web.addresses import checked_url
    from cdn_core.web.authorities import client_context, trust, why_unreachable

    trust(authority)
    url, headers = checked_url(url, "--url"), bearer(find_token())
    try:
        response = httpx.post(
            url + path,
            json=body,
            headers=headers,
            timeout=120,
            trust_env=False,
            verify=client_context(),
        )
        answer = response.json()
    except (httpx.RequestError, httpx.InvalidURL) as error:
        raise InputError(f"cannot reach {url}: {why_unreachable(error)}") from None
    except UnicodeError:
        raise InputError("an argument is not valid UTF-8") from None
    except ValueError:
        answer = None
    if not isinstance(answer, dict):
        raise InputError(f"{url} does not answer like an edgecdn coordinator")
    if response.status_code == 401:
        raise InputError(f"{url} refused this token; set EDGECDN_TOKEN to the cluster's")
    if not response.is_success:
        raise InputError(str(answer.get("detail", f"{url} answered {response.status_code}")))
    return answer
