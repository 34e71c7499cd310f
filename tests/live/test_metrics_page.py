"""docs/metrics.md lists exactly the metrics that the services give."""

import re
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.origins import Page, Site, caching, warm

PAGE = Path(__file__).parents[2] / "docs" / "metrics.md"


@pytest.fixture(scope="module")
def urls():
    """A cluster in front of an origin has every metric, and one hit gives each label a value."""
    with Site() as site, caching(site.url) as cluster:
        site.pages["a"] = Page(b"a" * 1000)
        warm(cluster, "a")
        cluster.wait_until_idle()
        edge = cluster.servers()[0]["url"]
        yield {"Coordinator": cluster.url, "Data center": cluster.data_center_url, "Edge": edge}


def rows_under(heading):
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"(?m)^\| `(edgecdn_\w+)(?:\{(\w+)\})?` \| (\w+) \| (.*) \|$", section)


@pytest.mark.parametrize("service", ["Coordinator", "Data center", "Edge"])
def test_the_page_has_each_metric_with_its_type_and_its_label(urls, service):
    text = httpx.get(f"{urls[service]}/metrics", trust_env=False).text
    rows, given = rows_under("Every service") + rows_under(service), []
    reasons = PAGE.with_name("rules.md").read_text().partition("## Reasons")[2]
    meanings = {name: text.replace("(rules.md#reasons)", reasons) for name, _, _, text in rows}
    for family in text_string_to_metric_families(text):
        if family.name.startswith("edgecdn_"):
            name = family.name + "_total" * (family.type == "counter")
            pairs = {pair for sample in family.samples for pair in sample.labels.items()}
            given.append((name, ",".join({label for label, _ in pairs}), family.type))
            # The names of classes come from the scenario, and all other values from the code.
            values = {value for label, value in pairs if label != "class"}
            assert values <= set(re.findall(r"`(.+?)`", meanings.get(name, ""))), name
    assert sorted(row[:3] for row in rows) == sorted(given) != []
