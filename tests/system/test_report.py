"""A plan's report in headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import pytest
from playwright.sync_api import expect

import edgecdn
from tests.planner.logs import BOX, server_options, write_log
from tests.system.test_dashboard import browser, opened, photograph  # noqa: F401
from tests.traces.samples import NASA, needs_real_logs

MARKUP = "<img src=x onerror=alert(1)>"
PATHS = f"/{MARKUP}", "/</code><script>alert(2)</script>{{7*7}}&amp;", "/" + "long" * 30


def check(page, name):
    expect(page.locator("figure > svg")).to_have_count(3)
    expect(page.locator("script, img, a")).to_have_count(0)
    photograph(page, name)
    assert page.pdf(format="A4").count(b"/Type /Page\n") in (3, 4)


@pytest.mark.parametrize("width", [1280, 380])
def test_the_report_needs_no_network_and_shows_users_text_as_text(browser, tmp_path, width):  # noqa: F811
    write_log(log := tmp_path / f"{MARKUP}.csv", contents=6)
    text = log.read_text()
    for number, path in enumerate(PATHS):
        text = text.replace(f"/v/{number},", f"{path},")
    log.write_text(text)
    plan = edgecdn.plan(
        log, price_per_gb=0.1, target=0.5, **server_options({**BOX, "name": MARKUP})
    )
    plan.save_report(report := tmp_path / "report.html", f"{MARKUP}.toml")

    with opened(browser, report.as_uri(), width, offline=True) as page:
        expect(page.locator("h1")).to_contain_text(f"would save {plan.saving:.2f} a month")
        for text in (*PATHS, f"{MARKUP}.csv", f"× {MARKUP}", f"edgecdn up '{MARKUP}.toml'"):
            expect(page.locator("body")).to_contain_text(text)
        check(page, f"report-{width}")


@needs_real_logs
@pytest.mark.parametrize(("price", "answer"), [(0.5, "would save"), (0.05, "Edges do not pay")])
def test_a_real_logs_report_gives_the_answer_first(browser, tmp_path, price, answer):  # noqa: F811
    edgecdn.plan(NASA, price_per_gb=price).save_report(report := tmp_path / "report.html")
    with opened(browser, report.as_uri(), offline=True) as page:
        expect(page.locator("h1")).to_contain_text(answer)
        expect(page.get_by_text("too short to warm the caches")).to_be_visible()
        check(page, f"report-{price}")
