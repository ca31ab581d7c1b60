"""The manual as a site, in a headless Chromium."""

import subprocess
import sys

import pytest

from tests.helpers.pages import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]

TOO_WIDE = """
const content = document.querySelector("article").getBoundingClientRect();
const scrolls = (element) => element.scrollWidth > element.clientWidth + 1;
const sticksOut = (element) => element.getBoundingClientRect().right > content.right + 1;
const isBroken = (code) => code.getClientRects().length > 1;
const found = (selector, test) =>
  [...document.querySelectorAll(selector)].filter(test).map((one) => one.textContent.slice(0, 80));
return {
  page: [...found("html", scrolls), ...found("article .dataframe, article img", sticksOut)],
  names: found("article td code", isBroken),
  blocks: found("article pre > code, article .formula, .md-typeset__scrollwrap", scrolls),
};
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.fixture
def window(browser):
    """Sets the width of the window, also below the least that Chromium allows for a real one."""

    def resize(width):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    yield resize
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_no_page_is_wider_than_its_window(browser, site, window):
    """On a phone, code, formulas and tables may scroll within the page."""
    pages = [page for page in site.rglob("*.html") if not page.name.endswith(".py.html")]
    pages.remove(site / "404.html")
    assert len(pages) > 20
    faults = []
    for page in pages:
        browser.get(page.as_uri())
        for width, kinds in [(1280, ["page", "names", "blocks"]), (390, ["page", "names"])]:
            window(width)
            found = browser.execute_script(TOO_WIDE)
            faults += [(page.name, width, kind, text) for kind in kinds for text in found[kind]]
    assert not faults


def test_formulas_are_drawn_with_no_script_from_elsewhere(browser, site):
    browser.get((site / "docs/method.html").as_uri())
    text = browser.find_element("tag name", "article").text
    assert "\\" not in text
    numerator, denominator = browser.find_elements("css selector", "mfrac > *")[:2]
    assert numerator.rect["y"] < denominator.rect["y"]
    scripts = browser.find_elements("css selector", "script[src]")
    assert all(script.get_attribute("src").startswith("file:") for script in scripts)
