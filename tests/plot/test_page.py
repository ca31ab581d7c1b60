"""The page, as a person would use it, in a headless Chromium."""

import contextlib
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from tests.helpers.streams import random_links, system
from tests.helpers.tables import groups
from torchgl import plot
from torchgl._cli import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]
NAMES = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(2)>", "$$x$$", "pump"]
NAMES += list("efgh")
XS = torch.cat([system(random_links(8, seed), 500, seed) for seed in (0, 1)])  # a change halfway
TABLE = pd.DataFrame(XS.numpy(), pd.date_range("2024", periods=1000, freq="h"), NAMES)
PLACES = np.stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], 1)
FIND = """
const deep = (root) => [...root.querySelectorAll("*")].flatMap(
  (el) => [el, ...(el.shadowRoot ? deep(el.shadowRoot) : [])]);
const model = (name) => Bokeh.documents[0].get_model_by_name(name);
const view = (name) => Bokeh.index.find_one(model(name));
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    TABLE.assign(**{"<b>state</b>": "ok"}).to_csv(folder / "<i>.csv")
    pd.DataFrame(PLACES, NAMES, ["x", "y"])[::-1].to_csv(folder / "places.csv")
    flags = ["--graph", "predictive", "--degree", "2", "--forgetting", "0.01", "--out", folder]
    with contextlib.redirect_stdout(io.StringIO()):
        main(
            ["graph", *map(str, [folder / "<i>.csv", *flags, "--positions", folder / "places.csv"])]
        )
    return folder


class Visit:
    def __init__(self, browser, path):
        self.browser, self.url = browser, path.as_uri()
        browser.get_log("performance")
        browser.get(self.url)

    def js(self, code, *arguments):
        return self.browser.execute_script(f"{FIND} return {code}", *arguments)

    def until(self, condition):
        return WebDriverWait(self.browser, 30, 0.05).until(lambda _: condition())

    def ready(self):
        self.until(lambda: self.js("window.Bokeh?.documents[0] && model('status').text"))
        return self

    def data(self, name, column):
        return self.js(f"Array.from(model('{name}').data.{column})")

    def edges(self):
        return list(zip(*(self.data("drawn", c) for c in ("source", "target")), strict=True))

    def element(self, selector, text=None):
        found = "deep(document).filter((el) => el.matches(arguments[0]))"
        return self.js(
            f"{found}.find((el) => !arguments[1] || el.textContent.trim() == arguments[1])",
            selector,
            text,
        )

    def pointer_at(self, figure, x, y):
        """An action that starts at this point, in the figure's units."""
        place = f"v.frame.x_scale.compute({x}), v.frame.y_scale.compute({y})"
        canvas, left, top = self.js(f"((v) => [v.canvas_view.el, {place}])(view('{figure}'))")
        offset = left - canvas.size["width"] / 2, top - canvas.size["height"] / 2
        return ActionChains(self.browser).move_to_element_with_offset(canvas, *map(round, offset))

    def type(self, *keys):
        """Press keys wherever the cursor is."""
        ActionChains(self.browser).send_keys(*keys).perform()

    def search(self, name):
        self.element("input[type=text]").click()
        self.type(name)
        self.until(lambda: self.element(".bk-menu > div", name))
        self.type(Keys.ENTER)
        self.until(lambda: self.text("status").endswith(f" at {name}"))

    def text(self, name):
        return self.js(f"model('{name}').text")

    def picked(self):
        return self.text("caption 0"), self.text("caption 1")

    def pointer_on_edge(self, row, share=0.5):
        x0, y0, x1, y1 = (self.data("drawn", column)[row] for column in ("x0", "y0", "x1", "y1"))
        return self.pointer_at("canvas", x0 + share * (x1 - x0), y0 + share * (y1 - y0))

    def is_on_screen(self, name):
        box = self.js(f"view('{name}').el.getBoundingClientRect()")
        return box["top"] >= 0 and box["bottom"] <= self.js("innerHeight")

    def assert_quiet(self):
        assert [
            entry for entry in self.browser.get_log("browser") if entry["level"] != "INFO"
        ] == []
        events = [
            json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")
        ]
        urls = [
            e["params"]["request"]["url"]
            for e in events
            if e["method"] == "Network.requestWillBeSent"
        ]
        assert {url for url in urls if not url.startswith(("data:", "blob:", "chrome"))} == {
            self.url
        }


@pytest.fixture
def page(browser, folder):
    visit = Visit(browser, folder / "graph.html").ready()
    yield visit
    visit.assert_quiet()


def test_it_opens_on_the_last_graph_with_names_and_notes_as_text(page, folder):
    saved = torch.load(folder / "graph.pt")
    order = saved["edge_weight"].argsort(descending=True)
    assert page.edges() == [(NAMES[i], NAMES[j]) for i, j in saved["edge_index"].T[order]]
    np.testing.assert_allclose(page.data("drawn", "weight"), saved["edge_weight"][order])
    np.testing.assert_allclose(page.data("nodes", "x"), PLACES[:, 0], atol=1e-9)
    text = page.js("document.body.innerText")
    for words in ("graph of <i>.csv", "Read 1,000 steps of 8 nodes", "<b>state</b> (text such as"):
        assert words in text
    page.until(lambda: page.element(".slick-cell", NAMES[1]))
    page.pointer_at("canvas", *PLACES[1]).perform()
    page.until(lambda: page.element(".bk-tooltip-row-value", NAMES[1]))
    assert page.element("img, b, i") is None


def test_dragging_the_slider_changes_the_edges_and_not_the_nodes(page):
    def where():
        return page.js("[0.5, 1].map((x) => view('canvas').frame.x_scale.compute(x))")

    before, places, handle = page.edges(), where(), page.element(".noUi-handle")
    width = page.element(".noUi-base").size["width"]
    ActionChains(page.browser).drag_and_drop_by_offset(handle, -round(0.52 * width), 0).perform()
    page.until(lambda: page.edges() != before)
    earlier = {(NAMES[i], NAMES[j]) for i, j in random_links(8).nonzero()}
    assert len(earlier & set(page.edges())) >= 12 > len(earlier & set(before))
    assert page.js("model('status').text").startswith("2024-01-2")
    assert where() == places


def test_the_arrow_keys_move_the_slider_step_by_step(page):
    page.element(".noUi-handle").click()
    for step in (198, 197):
        page.type(Keys.ARROW_LEFT)
        page.until(lambda step=step: page.js("model('slider').value") == step)


def test_a_click_on_the_curve_goes_there(page):
    page.pointer_at("change", page.data("curve", "time")[120], 0.01).click().perform()
    page.until(lambda: abs(page.js("model('slider').value") - 120) <= 1)


def test_a_search_or_a_click_leaves_a_nodes_neighbours(page):
    every = page.edges()
    page.element("input[type=text]").send_keys("pum")
    page.until(lambda: page.element(".bk-menu > div", "pump"))
    page.element("input[type=text]").send_keys(Keys.ENTER)
    page.until(lambda: page.edges() == [edge for edge in every if "pump" in edge])
    near = {name for edge in page.edges() for name in edge}
    assert [alpha == 1 for alpha in page.data("nodes", "alpha")] == [n in near for n in NAMES]
    page.element("button", "Show all").click()
    page.until(lambda: page.edges() == every)
    page.pointer_at("canvas", *PLACES[0]).click().perform()
    page.until(lambda: page.edges() == [edge for edge in every if NAMES[0] in edge])


def test_picking_an_edge_shows_its_series_and_its_weight(page):
    def assert_picked(row):
        ends = page.edges()[row]
        page.until(lambda: tuple(page.js("[0, 1].map((k) => model('caption ' + k).text)")) == ends)
        for column, name in zip("ab", ends, strict=True):
            expected = (TABLE[name] - TABLE[name].mean()) / TABLE[name].std()
            np.testing.assert_allclose(page.data("pair", column), expected, atol=1e-5)
        assert page.data("curve", "weight")[-1] == page.data("drawn", "weight")[row]

    page.until(lambda: page.element(".slick-row:nth-child(4) .slick-cell")).click()
    assert_picked(3)
    single = next(
        k for k, e in enumerate(page.edges()) if k not in (0, 3) and e[::-1] not in page.edges()
    )
    x0, y0, x1, y1 = (page.data("drawn", column)[single] for column in ("x0", "y0", "x1", "y1"))
    page.pointer_at("canvas", 0.88 * x0 + 0.12 * x1, 0.88 * y0 + 0.12 * y1).click().perform()
    assert_picked(single)


def test_a_click_on_an_edge_of_the_searched_node_keeps_the_focus(page):
    page.search("pump")
    edges = page.edges()
    assert page.picked() == edges[0]
    row = next(k for k, edge in enumerate(edges) if k and edge[::-1] not in edges)
    page.pointer_on_edge(row).click().perform()
    page.until(lambda: page.picked() == edges[row])
    series = TABLE[edges[row][0]]
    np.testing.assert_allclose(
        page.data("pair", "a"), (series - series.mean()) / series.std(), atol=1e-5
    )
    assert page.edges() == edges
    assert page.element("input[type=text]").get_attribute("value") == "pump"


def test_an_emptied_box_brings_the_graph_back_and_an_unknown_name_is_told(page):
    every = page.edges()
    for _ in range(2):
        page.search("pump")
        page.type(Keys.BACKSPACE * 4)
        page.until(lambda: page.edges() == every)
    page.type("<b>valve", Keys.ENTER)
    page.until(lambda: page.text("status") == "No node on this page has “<b>valve” in its name.")
    assert page.element("b") is None
    page.element("button", "Show all").click()
    page.until(lambda: page.text("status").endswith(f": {len(every)} edges"))
    assert page.element("input[type=text]").get_attribute("value") == ""


def test_a_clicked_edge_has_its_lag_and_p_value_beside_its_series(browser, tmp_path):
    graph = torch.tensor([[0, 0, 0, 1, 3, 5], [1, 3, 5, 0, 0, 0]]), torch.tensor([3.0, 2, 1] * 2)
    names = list("abcdefgh")
    links = pd.DataFrame({"source": ["d"], "target": ["a"], "lag": [2], "p_value": [0.0012]})
    explored = plot.explore([graph], names=names, positions=PLACES, series=XS, links=links)
    explored.save(tmp_path / "page.html")
    page = Visit(browser, tmp_path / "page.html").ready()
    for row, words in [(1, "lag 2 (d leads), p-value 1.2e-3"), (2, "no link found")]:
        page.pointer_on_edge(row).click().perform()
        page.until(lambda row=row: page.picked() == page.edges()[row])
        assert page.text("evidence") == f"Over the whole series: {words}."
        assert page.is_on_screen("evidence")
    assert page.element(".slick-cell", "no link found")
    page.search("c")  # It has no edge.
    assert (page.picked(), page.text("evidence")) == (("c", ""), "")
    page.assert_quiet()


def test_the_table_sorts_and_has_lags_and_evidence(page):
    def first_cell(column):
        rows = "deep(document).filter((el) => el.matches('.slick-row'))"
        top = ".sort((a, b) => a.getBoundingClientRect().top - b.getBoundingClientRect().top)[0]"
        return page.js(f"{rows}{top}?.children[{column}].textContent")

    page.until(lambda: first_cell(3) == "1")
    assert 0 < float(first_cell(4)) < 0.05
    page.element(".slick-header-column", "weight").click()
    page.until(lambda: first_cell(2) == f"{min(page.data('drawn', 'weight')):.3f}")


def test_it_zooms_and_pans(page):
    def span():
        return np.array(page.js("[model('canvas').x_range.start, model('canvas').x_range.end]"))

    start, origin = span(), ScrollOrigin.from_element(page.js("view('canvas').el"))
    ActionChains(page.browser).scroll_from_origin(origin, 0, -300).perform()
    page.until(lambda: np.ptp(span()) < 0.9 * np.ptp(start))
    zoomed = span()
    page.pointer_at("canvas", 0.05, 0.1).click_and_hold().move_by_offset(40, 0).move_by_offset(
        40, 0
    ).release().perform()
    page.until(lambda: (span() < zoomed).all())


@pytest.mark.parametrize("edges", [0, 2])
def test_one_bare_graph_shows_itself_in_a_notebook(browser, tmp_path, edges):
    graph = torch.tensor([[0, 1], [1, 0]])[:, :edges], torch.ones(edges)
    shown = plot.explore([graph], names=NAMES[:3])._repr_html_()
    (tmp_path / "notebook.html").write_text(
        f"<!DOCTYPE html><title>A notebook</title>{shown}", "utf-8"
    )
    visit = Visit(browser, tmp_path / "notebook.html")
    browser.switch_to.frame(0)
    assert visit.ready().edges() == [tuple(NAMES[:2])][:edges]
    browser.switch_to.default_content()
    visit.assert_quiet()


def test_a_large_and_long_input_is_thinned_and_says_so(tmp_path):
    n, g = 3000, torch.Generator().manual_seed(0)
    source = torch.arange(n).repeat(12)
    index = torch.stack([source, (source + torch.arange(1, 13).repeat_interleave(n)) % n])
    strength = (source < 480).float() + 0.01
    graphs = ((index, strength * torch.rand(len(source), generator=g)) for _ in range(250))
    series, places = torch.randn(6000, n, generator=g), torch.rand(n, 2, generator=g)
    plot.explore(graphs, series=series, positions=places).save(path := tmp_path / "page.html")
    assert path.stat().st_size < 8e6
    for words in ("Of 3,000 nodes, the 500", "of the 250 graphs", "of their 6,000 steps"):
        assert words in path.read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 2]}, "got 1 and 2"),
        ({"times": ["Monday"]}, "dates or numbers as times"),
        ({"names": NAMES, "series": XS[:, :3]}, "a series of 8 nodes, got one of 3"),
        ({"times": [5], "series": TABLE}, "to be of one kind"),
        ({"links": TABLE}, "links as find_links gives them"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        plot.explore([(torch.tensor([[0], [1]]), torch.ones(1))], **options)


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moved")
    groups(2000, 1000).to_csv(folder / "in.csv")
    with contextlib.redirect_stdout(io.StringIO()):
        main(["graph", str(folder / "in.csv"), "--out", str(folder)])
    return folder


def test_the_page_marks_the_nodes_that_changed_and_leads_to_the_moment(browser, moved):
    page = Visit(browser, moved / "graph.html").ready()
    assert page.js("model('status').text").startswith("2025-06-22: ")
    x = page.data("nodes", "x")
    assert sorted(page.data("rings", "x")) == sorted([x[3], x[20]])
    page.element("button", "Go to the greatest change").click()
    text = page.until(lambda: " at n" in (status := page.js("model('status').text")) and status)
    assert "2022-09-27" <= text[:10] < "2023-02-01"
    assert text.split()[-1] in ("n3", "n20")
    assert page.text("neighbours").endswith(f"changed from about {text[:10]}.")
    page.assert_quiet()


def test_the_page_has_the_pictures_groups(browser, moved):
    saved = torch.load(moved / "graph.pt")
    dots = plot.graph(saved["edge_index"], saved["edge_weight"], ax=Figure().subplots()).collections
    colours = Visit(browser, moved / "graph.html").ready().data("nodes", "colour")
    assert colours == list(map(to_hex, dots[1].get_facecolors()))


@pytest.fixture
def phone(browser):
    screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    yield browser
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_the_page_fits_a_phone(phone, moved):
    page = Visit(phone, moved / "graph.html").ready()
    assert page.js("document.documentElement.scrollWidth") <= 390
    for name in ("canvas", "table", "change"):
        box = page.js(f"view('{name}').el.getBoundingClientRect()")
        assert box["width"] > 300
        assert box["right"] <= 390


def test_on_a_phone_names_are_whole_and_a_tap_near_an_edge_picks_it(phone, tmp_path):
    names = [f"pumping station no. {k}" for k in range(8)]
    graph = torch.tensor([[0, 0, 2], [4, 1, 6]]), torch.tensor([1.0, 2, 3])
    plot.explore([graph], names=names, positions=PLACES).save(tmp_path / "page.html")
    page = Visit(phone, tmp_path / "page.html").ready()
    assert sorted(page.data("labels", "label")) == names
    frame = page.js("view('canvas').frame.bbox.box")
    for x, offset in zip(page.data("labels", "x"), page.data("labels", "x_offset"), strict=True):
        centre = page.js(f"view('canvas').frame.x_scale.compute({x})") + offset - frame["x"]
        assert 50 < centre < frame["width"] - 50  # A name is over 100 pixels wide.
    page.pointer_on_edge(2, 0.7).move_by_offset(0, 15).click().perform()
    page.until(lambda: page.picked() == (names[0], names[4]))


def test_a_search_names_the_neighbours_and_brings_them_into_view(browser, moved):
    page = Visit(browser, moved / "graph.html").ready()
    page.js("model('canvas').x_range.setv({start: 100, end: 101})")
    page.search("n1")
    others = [a if b == "n1" else b for a, b in page.edges()]
    assert page.text("neighbours") == f"Neighbours, the strongest first: {', '.join(others)}."
    assert sorted(page.data("labels", "label")) == sorted(["n1", *others])
    start, end = page.js("[model('canvas').x_range.start, model('canvas').x_range.end]")
    assert all(start < x < end for x in page.data("labels", "x"))


def test_a_hub_is_labelled_among_many_nodes(browser, tmp_path):
    star = torch.stack([torch.arange(199), torch.full([199], 199)])
    edge_index = torch.cat([torch.tensor([[0], [1]]), star], 1)
    weights = torch.cat([torch.tensor([2.0]), torch.ones(199)])
    places = np.random.default_rng(0).random((200, 2))
    places[[0, 1, 199]] = [[0, 0], [1, 1], [0.5, 0.5]]
    plot.explore([(edge_index, weights)], positions=places).save(tmp_path / "star.html")
    assert "199" in Visit(browser, tmp_path / "star.html").ready().data("labels", "label")
