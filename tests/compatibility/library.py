"""The Python interface and the scenario's keys, of whichever edgecdn is imported."""

import contextlib
import importlib.util
import inspect

import edgecdn

SMALL = {"cluster.servers": 4, "cluster.slots": 2, "catalog.contents": 6, "catalog.size": 40}
SHORT = {"warmup": 5, "duration": 40}

# What a schema cannot tell: spellings, and keys that need others beside them.
_SPELLED = [
    {"cluster.upload_rate": "20 Mbit/s", "catalog.size": "16 KiB"},
    {"traffic.classes": [{"contents": 60, "weight": 2, "replicas": 3}]}
    | {"policy.placement": "given"},
    {"policy.eviction": "custom", "policy.rule": "rule.py:rule"},
    {"policy.preset": "none"},
    {"catalog.directory": "."},
    {"traffic.trace": "recording.csv"},
    {"traffic.trace": ["recording.csv"]},
    {"traffic.log.methods": "all", "traffic.log.statuses": "all"},
    {"traffic.log.time_format": "%Y-%m-%d %H:%M:%S"},
    *({f"traffic.log.{name}_column": 2} for name in ("time", "id", "size", "method", "status")),
]
_SPELLED_LATER = [
    {"cluster.fleet": [{"name": "a", "count": 2, "storage": "1 GB", "streams": 4, "price": 3}]},
    {"cluster.fleet": [{"name": "a", "count": 2, "storage": "1 GB", "upload": "20 Mbit/s"}]}
    | {"traffic.stream_rate": "5 Mbit/s"},
    {"catalog.origin": "https://files.example.org/", "catalog.default_max_age": "1 h"},
    {"catalog.origin": "s3://bucket/prefix"},
    {"policy.file": "policy.py"},
]
"""Not every release takes these."""


def signatures():
    for name in edgecdn.__all__:
        member = getattr(edgecdn, name)
        yield name
        if inspect.isfunction(member):
            yield from _calls(name, member)
    yield from (f"InputError is a {base.__name__}" for base in edgecdn.InputError.__mro__[1:-1])
    if importlib.util.find_spec("edgecdn.policy"):
        offered = importlib.import_module("edgecdn.policy")
        for name in offered.__all__:
            yield f"policy.{name}"


def _calls(name, function):
    signature = inspect.signature(function)
    for place, parameter in enumerate(signature.parameters.values()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}() takes {parameter.name} in place {place + 1}"
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            yield f"{name}() takes {parameter.name} by name"
    for count in range(3):
        with contextlib.suppress(TypeError):
            signature.bind(*range(count))
            yield f"{name}() can be called with just {count} arguments"


def results(log):
    small = edgecdn.load_scenario("demo", SMALL)
    options = SHORT | {"runs": 2, "workers": 1, "scheduler": None, "progress": lambda share: None}
    returned = {
        "load_scenario": small,
        "predict": edgecdn.predict(small, model="mean-field"),
        "simulate": edgecdn.simulate(small, **options),
        "compare": edgecdn.compare(small, policies=["lrl"], sweep={"seed": [1, 2]}, **options),
        "size": edgecdn.size(small, target=0.4, vary="servers", **options),
        "read_trace": edgecdn.read_trace(log, methods="all"),
    }
    for name, value in returned.items():
        yield from attributes(f"{name}()", value)


def attributes(where, value):
    if type(value) in (list, tuple):
        for inner in value[:1]:
            yield from attributes(f"{where}[]", inner)
    elif type(value).__module__.partition(".")[0] in ("edgecdn", "cdn_core"):
        names = getattr(type(value), "model_fields", None) or set(dir(value)) - set(dir(tuple))
        for name in (name for name in names if not name.startswith("_")):
            inner = getattr(value, name)
            if not inspect.ismethod(inner):
                yield f"{where}.{name}"
                # Its keys are noted once, under load_scenario.
                if not isinstance(inner, edgecdn.Scenario):
                    yield from attributes(f"{where}.{name}", inner)
            elif inner.__self__ is value:
                yield from _calls(f"{where}.{name}", inner)


def accepted_overrides():
    """Each key with its default, its bounds and all of its choices."""
    schema = edgecdn.Scenario.model_json_schema()
    yield from _SPELLED
    for overrides in (*_SPELLED_LATER, *_candidates("", schema, schema["$defs"])):
        with contextlib.suppress(edgecdn.InputError):
            edgecdn.load_scenario("demo", overrides)
            yield overrides


def _candidates(key, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for name, inner in schema.get("properties", {}).items():
        yield from _candidates(f"{key}.{name}".lstrip("."), inner, definitions)
    for option in schema.get("anyOf", ()):
        yield from _candidates(key, option, definitions)
    bounds = (schema.get(word) for word in ("default", "const", "minimum", "maximum", "ge", "le"))
    choices = (True, False) if schema.get("type") == "boolean" else schema.get("enum", ())
    for value in {repr(value): value for value in (*bounds, *choices)}.values():
        if value is not None:
            yield {key: value}
