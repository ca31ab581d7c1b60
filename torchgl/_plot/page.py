"""The page: Bokeh's figures and widgets, which `page.js` keeps in step. It needs no network."""

import html
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bokeh import events, models
from bokeh.document import Document
from bokeh.embed import file_html
from bokeh.layouts import column, row
from bokeh.plotting import figure
from bokeh.resources import INLINE

from torchgl._files.times import spelled_alike
from torchgl._plot.changes import MIN_SCORE
from torchgl._plot.content import Content
from torchgl._plot.labels import shortened
from torchgl._plot.placement import ALONE, COLOURS, NEGATIVE, OTHER

SHADES = ["#a3abb5", "#39434d", NEGATIVE]  # an edge, one that a link backs, and a negative one
PICKED = "#00a651"
CHANGED = "#d81b60"
SIDE = 470  # pixels, of the column on the right, which on a narrow screen goes beneath
TEMPLATE = """
{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data: blob:;
  script-src 'unsafe-inline' 'unsafe-eval' blob:; style-src 'unsafe-inline'">
{% endblock %}
{% block postamble %}
<style>
  html, body { display: block; height: auto; background: white }
  body { max-width: 1500px; margin: 0 auto; padding: 0 16px 24px; font: 14px/1.45 sans-serif }
  h1 { font-size: 20px; margin: 14px 0 2px; overflow-wrap: anywhere }
  p, ul { margin: 2px 0 6px; color: #444; overflow-wrap: anywhere }
</style>
{% endblock %}
{% block contents %}
<h1>{{ title | e }}</h1>
{% for line in summary %}<p>{{ line | e }}</p>{% endfor %}
{% if notes %}
<details {{ "open" if notes | length < 4 }}>
<summary>Notes on the data ({{ notes | length }})</summary>
<ul>{% for note in notes %}<li>{{ note | e }}</li>{% endfor %}</ul></details>
{% endif %}
{{ super() }}
{% endblock %}
"""


class Page:
    """What `plot.explore` returns."""

    def __init__(
        self,
        content: Content,
        title: str = "Graph",
        summary: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        lines = [*summary, content.changed_in_words, " ".join(content.thinning)]
        words = {"summary": list(filter(None, lines)), "notes": list(notes)}
        document = _View(content).document()
        self._html: str = file_html(
            document, INLINE, title, template=TEMPLATE, template_variables=words
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file.

        Args:
            path: The file, which is replaced if it exists.
        """
        Path(path).write_text(self._html, "utf-8", errors="replace")

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width: 100%; height: 1050px; border: 0"'
        return f'<iframe {frame} srcdoc="{html.escape(self._html)}"></iframe>'


class _View:
    """Builds the models. `parts` are those that `page.js` uses, by its names for them."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.parts = _sources(content)
        later = np.abs(content.weights[len(content.weights) // 5 :])
        self.parts |= {"heavy": float(later.max(initial=1e-30)), "shades": SHADES, "marks": []}
        size = np.ptp(content.places, axis=0).max() if len(content.places) else 0
        self.parts["aside"] = size / 200 if content.directed else 0
        self.parts["spacing"] = 14 if len(content.names) <= 60 else 55  # pixels between two names
        strength = np.bincount(content.pairs.ravel(), later.sum(0).repeat(2), len(content.names))
        self.parts["prominent"] = [*content.changed, *np.argsort(-strength, kind="stable").tolist()]
        self.parts["state"] = models.Range1d(tags=[None, True])  # the picked edge; whether busy

    def document(self) -> Any:
        p = self.parts
        controls = self._controls()
        canvas = self._canvas()
        change = self._change()
        left = _stack(canvas, self._key(), *self._to_change(), p["moment"], p["slider"], change)
        right = _stack(controls, self._table(), *self._edge())
        left.styles = {"flex": "1000 1 520px", "min-width": "0"}
        right.styles = {"flex": f"1 1 {SIDE}px", "min-width": "0"}
        code = resources.files(__package__).joinpath("page.js").read_text("utf-8")
        redraw = models.CustomJS(args=p, code=code, module=False)
        for model, name in [
            (p["slider"], "value"),
            (p["search"], "value"),
            (p["shown"].selected, "indices"),
            (p["nodes"].selected, "indices"),
            (canvas.x_range, "end"),
        ]:
            model.js_on_change(name, redraw)
        p["everything"].js_on_click(
            models.CustomJS(args={"search": p["search"]}, code="search.value = ''")
        )
        change.js_on_event(events.Tap, redraw)
        document = Document()
        document.add_root(
            row(left, right, sizing_mode="stretch_width", spacing=16, styles={"flex-wrap": "wrap"})
        )
        start = "state.tags = [null, false]; redraw.execute(state)"
        ready = models.CustomJS(args={"state": p["state"], "redraw": redraw}, code=start)
        document.js_on_event(events.DocumentReady, ready)
        return document

    def _controls(self) -> Any:
        p = self.parts
        last = len(self.content.times) - 1
        p["slider"] = models.Slider(
            start=0,
            end=max(last, 1),
            value=last,
            step=1,
            title=None,
            show_value=False,
            disabled=not last,
            sizing_mode="stretch_width",
            margin=(0, 14, 0, 52),
            name="slider",
        )
        p["moment"] = _text(name="moment", styles={"font-weight": "bold"})
        p["search"] = models.AutocompleteInput(
            completions=self.content.names,
            placeholder="Find a node, and see only its neighbours",
            case_sensitive=False,
            search_strategy="includes",
            min_characters=1,
            max_completions=12,
            sizing_mode="stretch_width",
            name="search",
        )
        p["everything"] = models.Button(label="Show all", name="everything")
        return row(p["search"], p["everything"], sizing_mode="stretch_width")

    def _to_change(self) -> list[Any]:
        """A button that leads to the greatest change, if there was any."""
        if not self.content.changed:
            return []
        node, moment = next(iter(self.content.changed.items()))
        button = models.Button(label="Go to the greatest change", name="to change")
        targets = {name: self.parts[name] for name in ("slider", "search")}
        targets |= {"moment": moment, "node": self.content.names[node]}
        code = "slider.value = moment; search.value = node"
        button.js_on_click(models.CustomJS(args=targets, code=code))
        return [button]

    def _canvas(self) -> Any:
        p = self.parts
        n = len(self.content.names)
        canvas = p["canvas"] = figure(
            height=560,
            sizing_mode="stretch_width",
            match_aspect=True,
            frame_align=False,
            styles={"max-height": "100vw"},
            name="canvas",
            tools="pan,wheel_zoom,reset",
            active_scroll="wheel_zoom",
            toolbar_location="above",
        )
        canvas.axis.visible = canvas.grid.visible = False
        canvas.toolbar.logo = None
        canvas.x_range.range_padding = canvas.y_range.range_padding = 0.12
        same = {
            "alpha": "alpha",
            "nonselection_alpha": "alpha",
            "selection_alpha": 1,
            "selection_color": PICKED,
            "source": p["shown"],
        }
        lines = canvas.segment("x0", "y0", "x1", "y1", color="colour", line_width="width", **same)
        if self.content.directed:
            canvas.scatter(
                "head_x", "head_y", "head", "angle", marker="triangle", color="colour", **same
            )
        size = float(np.clip(110 / np.sqrt(n + 1), 7, 16))
        dots = canvas.scatter(
            "x",
            "y",
            size=size,
            fill_color="colour",
            line_color="rim",
            alpha="alpha",
            source=p["nodes"],
            nonselection_alpha="alpha",
            selection_line_color="black",
            selection_line_width=2,
        )
        rings = dict(zip("xy", self.content.places[list(self.content.changed)].T, strict=True))
        canvas.scatter(
            "x",
            "y",
            size=size + 9,
            fill_color=None,
            line_color=CHANGED,
            line_width=2,
            source=models.ColumnDataSource(rings, name="rings"),
        )
        canvas.x_range.renderers = canvas.y_range.renderers = [dots]  # so that the view stays put
        canvas.text(
            "x",
            "y",
            "label",
            x_offset=size / 2 + 1,
            y_offset=-2,
            text_font_size="11px",
            text_color="#222",
            background_fill_color="white",
            background_fill_alpha=0.6,
            source=p["labels"],
        )
        link = "→" if self.content.directed else "–"
        canvas.add_tools(
            models.TapTool(renderers=[dots, lines], mode="replace", visible=False),
            models.HoverTool(renderers=[dots], tooltips=[("node", "@name")], visible=False),
            models.HoverTool(
                renderers=[lines],
                line_policy="interp",
                visible=False,
                limit=1,
                tooltips=[("edge", f"@source {link} @target"), ("weight", "@weight{0.000}")],
            ),
        )
        return canvas

    def _key(self) -> Any:
        c = self.content
        words = "Colours are the closely tied groups of the last graph. Wider edges are heavier."
        if c.links is not None:
            words += " A dark edge is backed by a link that beats chance."
        if (c.weights < 0).any():
            words += " A red one is negative."
        if ALONE in c.colours:
            words += " Hollow nodes have no edge in the last graph."
        if c.changed:
            words += " A ring marks a node whose edges changed."
        return _text(f"{words} Click a node or an edge.", styles={"color": "#666"})

    def _table(self) -> Any:
        def named(field: str, title: str, width: int, formatter: Any) -> Any:
            return models.TableColumn(field=field, title=title, width=width, formatter=formatter)

        ends = ("from", "to") if self.content.directed else ("node", "other node")
        columns = [
            named("source", ends[0], 140, models.StringFormatter()),
            named("target", ends[1], 140, models.StringFormatter()),
            named("weight", "weight", 70, models.NumberFormatter(format="0.000")),
        ]
        if self.content.links is not None:
            columns += [
                named("lag", "lag", 45, models.NumberFormatter(format="0", nan_format="")),
                named(
                    "p_value",
                    "p-value",
                    75,
                    models.ScientificFormatter(precision=1, power_limit_low=0, nan_format=""),
                ),
            ]
        table = models.DataTable(
            source=self.parts["shown"],
            columns=columns,
            index_position=None,
            reorderable=False,
            scroll_to_selection=False,
            sizing_mode="stretch_width",
            height=330,
            name="table",
        )
        if self.content.links is None or self.content.directed:
            return table
        return _stack(
            table, _text("With a negative lag, the other node leads.", styles={"color": "#666"})
        )

    def _change(self) -> Any:
        plot = self._over_time("Greatest change at a node; click to go", 170)
        plot.name = "change"
        plot.toolbar.active_drag = None
        plot.y_range = models.Range1d(0, 1.15 * np.nanmax(self.content.change, initial=MIN_SCORE))
        plot.yaxis.formatter = models.NumeralTickFormatter(format="0.[0]%")
        plot.line("time", "change", color=OTHER, line_width=1.5, source=self.parts["curve"])
        return plot

    def _edge(self) -> list[Any]:
        """The picked edge: its two series, and its weight."""
        p = self.parts
        plots = []
        p["captions"] = [
            _text(name=f"caption {k}", styles={"color": colour, "font-weight": "bold"})
            for k, colour in enumerate(COLOURS[:2])
        ]
        weight = self._over_time("The edge's weight", 170, whole=True)
        weight.line("time", "weight", color=PICKED, line_width=1.5, source=p["curve"])
        if self.content.readings is not None:
            plots = [self._over_time("The two series, standardised; scroll to zoom", 210)]
            plots[0].x_range = weight.x_range
            plots[0].add_tools(models.ResetTool(), zoom := models.WheelZoomTool(dimensions="width"))
            plots[0].toolbar.active_scroll = zoom
            for field, colour in zip("ab", COLOURS, strict=False):
                plots[0].line("time", field, color=colour, alpha=0.8, source=p["pair"])
        link = _text("→" if self.content.directed else "–")
        return [row(p["captions"][0], link, p["captions"][1]), *plots, weight]

    def _over_time(self, title: str, height: int, whole: bool = False) -> Any:
        """Over the graphs' times, or the `whole` series."""
        dated = self.content.times.dtype.kind in "Mm"
        plot = figure(
            title=title,
            sizing_mode="stretch_width",
            height=height,
            tools="xpan",
            toolbar_location=None,
            x_axis_type="datetime" if dated else "linear",
            min_border_left=50,
            min_border_right=14,
        )
        if not dated:
            plot.xaxis.formatter.use_scientific = False
        first, last = _axis(self.content.times)[[0, -1]]
        if whole and self.content.reading_times is not None:
            first = min(first, _axis(self.content.reading_times)[0])
        plot.x_range = models.Range1d(first, last if last != first else first + 1, bounds="auto")
        plot.title.text_font_style = "normal"
        plot.yaxis.ticker.desired_num_ticks = 3
        self.parts["marks"].append(
            mark := models.Span(dimension="height", line_color=COLOURS[0], line_dash="dashed")
        )
        plot.add_layout(mark)
        return plot


def _sources(c: Content) -> dict[str, Any]:
    """The data. A table of two axes lies flat in one column."""
    links = c.links or [None] * len(c.pairs)
    steps = np.empty(0) if c.reading_times is None else _axis(c.reading_times)
    shown = "edge source target weight lag p_value x0 y0 x1 y1"
    shown += " head_x head_y angle width alpha head colour"
    prefix = "Step " if c.times.dtype.kind in "iu" else ""
    tables = {
        "nodes": {
            "name": c.names,
            "label": list(map(shortened, c.names)),
            "x": c.places[:, 0],
            "y": c.places[:, 1],
            "colour": c.colours,
            "rim": [OTHER if colour == ALONE else "white" for colour in c.colours],
            "alpha": np.ones(len(c.names)),
        },
        "edges": {
            "first": c.pairs[:, 0].astype(np.int32),
            "second": c.pairs[:, 1].astype(np.int32),
            "lag": np.array(
                [(-1 if b.reverse else 1) * b.lag if b else np.nan for b in links], float
            ),
            "p_value": np.array([b.p_value if b else np.nan for b in links], float),
        },
        "weights": {"value": c.weights.astype(np.float32).ravel()},
        "readings": {
            "value": np.empty(0, np.float32) if c.readings is None else c.readings.ravel()
        },
        "curve": {
            "time": _axis(c.times),
            "label": [f"{prefix}{time}" for time in spelled_alike(c.times)],
            "change": c.change,
            "weight": np.zeros(len(c.times)),
        },
        "pair": {"time": steps, "a": 0 * steps, "b": 0 * steps},
        "shown": {field: [] for field in shown.split()},
        "labels": {"x": [], "y": [], "label": []},
    }
    return {name: models.ColumnDataSource(table, name=name) for name, table in tables.items()}


def _axis(times: pd.Index) -> np.ndarray:
    """Bokeh counts dates in milliseconds."""
    return np.asarray(times.as_unit("us").asi8 / 1e3 if times.dtype.kind in "Mm" else times, float)


def _stack(*children: Any) -> Any:
    return column(*children, sizing_mode="stretch_width")


def _text(text: str = "", **options: Any) -> Any:
    return models.Div(text=text, render_as_text=True, disable_math=True, **options)
