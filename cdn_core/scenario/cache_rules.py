"""The `[[catalog.rules]]` tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cdn_core.http_caching.rules import Rule
from cdn_core.scenario.section import AnyCase, Duration, Section

MAX_RULES = 1000


def _checked_glob(glob: str) -> str:
    if not glob.startswith(("/", "*")) or "://" in glob:
        raise ValueError(f'should be a path below the prefix, like "/films/*", not {glob!r:.80}')
    return glob


def _checked_query(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("keep", "ignore"):
        return value.strip().lower()
    if isinstance(value, list | tuple) and all(isinstance(n, str) and n for n in value):
        return value
    raise ValueError(f'should be "keep", "ignore" or a list of names like ["v"], not {value!r:.80}')


class CacheRule(Section):
    path: Annotated[str, Field(max_length=2048), AfterValidator(_checked_glob)]
    """A glob on the decoded path below the origin's prefix, like `"/films/*"`. `*` matches slashes
    too.
    """
    query: Annotated[
        Literal["keep", "ignore"] | tuple[str, ...], BeforeValidator(_checked_query)
    ] = "keep"
    """The parameters that are part of the cache key: all, none, or a list of names like `["v"]`.
    The origin always gets the whole query.
    """
    cookies: Annotated[Literal["keep", "ignore"], AnyCase] = "keep"
    """With `ignore`, no cookie is sent to the origin, and a response that sets one is stored
    without it.
    """
    check_each: bool = False
    """Let the origin authorise every request. Only the body then comes from an edge."""
    max_age: Duration | None = Field(None, ge=0)
    """How long a response is fresh, whatever the origin says, in seconds or like `"1 h"`."""
    stale: Duration | None = Field(None, ge=0)
    """How long a stale response may be served, while it is revalidated or if the origin fails."""
    store: bool | None = None
    """`false` stores nothing, and `true` stores a response that says `no-store` too."""
    writes: bool = False
    """Pass POST and the other methods on to the origin, and purge what they change."""

    @property
    def rule(self) -> Rule:
        query = (
            {"keep": None, "ignore": ()}[self.query] if isinstance(self.query, str) else self.query
        )
        shared = self.model_dump(exclude={"query", "cookies"})
        return Rule(query=query, ignores_cookies=self.cookies == "ignore", **shared)

    @model_validator(mode="after")
    def _no_key_is_idle(self) -> Self:
        if self.store is False and (self.max_age is not None or self.stale is not None):
            raise ValueError("store = false leaves nothing for max_age or stale to apply to")
        return self
