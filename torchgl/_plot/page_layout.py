"""The page's figures and widgets, which `page.js` keeps in step."""

from importlib import resources
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.core.properties import value
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.plotting import figure

from torchgl._plot import page_data
from torchgl._plot.changes import MIN_SCORE
from torchgl._plot.content import Content
from torchgl._plot.placement import ALONE, COLOURS, NEGATIVE, OTHER

EDGE_COLOURS = {"plain": "#a3abb5", "significant": "#39434d", "negative": NEGATIVE}
PICKED = "#00a651"
CHANGED = "#d81b60"
FAINT_TEXT = {"color": "#666"}
SIDE_WIDTH = 470  # pixels, of the column on the right, which on a narrow screen goes beneath
FEW_NODES = 60  # Above this many, the labels keep further apart.


class Layout:
    """Builds Bokeh's models. `parts` are those that `page.js` uses, by its names for them."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.dot_size = float(np.clip(110 / np.sqrt(len(content.names) + 1), 7, 16))
        self.parts = page_data.sources(content) | self._settings()
        self.parts["time_marks"] = []
        self.parts["storage"] = models.Range1d()  # Any model would do: its tags keep the state.

    def document(self) -> Any:
        graph = _stack(self._search_box(), self._status(), self._canvas(), self._slider())
        changes = _stack(self._change_curve(), *self._change_button(), self._key())
        top = _side_by_side(graph, self._edge_panel())
        bottom = _side_by_side(changes, self._table())
        document = Document()
        document.add_root(_stack(top, bottom))
        self._connect(document)
        return document

    def _settings(self) -> dict[str, Any]:
        content = self.content
        n = len(content.names)
        later_weights = np.abs(content.weights[len(content.weights) // 5 :])
        strength = np.bincount(content.pairs.ravel(), later_weights.sum(0).repeat(2), n)
        hubs = np.argsort(-strength, kind="stable").tolist()
        extent = np.ptp(content.places, axis=0).max() if n else 0
        return {
            "full_weight": float(later_weights.max(initial=1e-30)),
            "edge_colours": list(EDGE_COLOURS.values()),
            "edge_shift": extent / 200 if content.directed else 0,
            "dot_radius": self.dot_size / 2,
            "label_margin": 0 if n <= FEW_NODES else 20,
            "label_order": [*content.changed, *hubs],
            "has_links": content.links is not None,
            "greatest_change": list(next(iter(content.changed.items()), ())),
        }

    def _connect(self, document: Any) -> None:
        """Let each event call the script with the name of one of its `actions`."""
        parts = self.parts
        code = resources.files(__package__).joinpath("page.js").read_text("utf-8")
        script = models.CustomJS(args=parts, code=code, module=False)

        def action(name: str) -> Any:
            call = f"script.execute(cb_obj, {{action: '{name}'}})"
            return models.CustomJS(args={"script": script}, code=call)

        document.js_on_event(events.DocumentReady, action("start"))
        parts["slider"].js_on_change("value", action("slide"))
        parts["search"].js_on_change("value", action("search"))
        parts["search"].js_on_change("value_input", action("type"))
        parts["show_all"].js_on_click(action("showAll"))
        parts["drawn"].selected.js_on_change("indices", action("pickRow"))
        parts["canvas"].js_on_event(events.Tap, action("tapGraph"))
        parts["canvas"].js_on_event(events.Reset, action("fit"))
        parts["canvas"].js_on_change("inner_width", action("fit"))
        parts["canvas"].js_on_change("inner_height", action("fit"))
        parts["canvas"].x_range.js_on_change("end", action("moveView"))
        parts["canvas"].y_range.js_on_change("end", action("moveView"))
        parts["change_curve"].js_on_event(events.Tap, action("tapCurve"))
        if "change_button" in parts:
            parts["change_button"].js_on_click(action("goToChange"))

    def _search_box(self) -> Any:
        self.parts["search"] = models.AutocompleteInput(
            completions=sorted(self.content.names, key=len),  # Enter takes n1 before n10.
            placeholder="Find a node and its neighbours",
            case_sensitive=False,
            search_strategy="includes",
            min_characters=1,
            max_completions=12,
            sizing_mode="stretch_width",
            name="search",
        )
        self.parts["show_all"] = models.Button(label="Show all")
        return row(self.parts["search"], self.parts["show_all"], sizing_mode="stretch_width")

    def _status(self) -> Any:
        self.parts["status"] = _text(name="status", styles={"font-weight": "bold"})
        return self.parts["status"]

    def _slider(self) -> Any:
        """The list of neighbours stands beneath it, where its length moves nothing that is held."""
        last = len(self.content.times) - 1
        self.parts["slider"] = models.Slider(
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
        self.parts["neighbours"] = _text(name="neighbours")
        return _stack(self.parts["slider"], self.parts["neighbours"])

    def _canvas(self) -> Any:
        """The graph. The script sets its ranges, and finds what a tap has hit."""
        canvas = figure(
            height=560,
            sizing_mode="stretch_width",
            x_range=(0, 1),
            y_range=(0, 1),
            frame_align=False,
            styles={"max-height": "100vw"},
            name="canvas",
            tools="pan,wheel_zoom,reset",
            active_scroll="wheel_zoom",
            reset_policy="event_only",
            toolbar_location="above",
        )
        canvas.axis.visible = False
        canvas.grid.visible = False
        canvas.toolbar.logo = None
        self._draw_edges(canvas)
        self._draw_nodes(canvas)
        self.parts["canvas"] = canvas
        return canvas

    def _draw_edges(self, canvas: Any) -> None:
        style = {
            "color": "colour",
            "alpha": "alpha",
            "nonselection_alpha": "alpha",
            "selection_alpha": 1,
            "selection_color": PICKED,
            "source": self.parts["drawn"],
        }
        lines = canvas.segment("x0", "y0", "x1", "y1", line_width="width", **style)
        if self.content.directed:
            canvas.scatter("head_x", "head_y", "head", "angle", marker="triangle", **style)
        tooltips = [("edge", f"@source {self._arrow} @target"), ("weight", "@weight{0.000}")]
        canvas.add_tools(
            models.HoverTool(
                renderers=[lines], line_policy="interp", visible=False, limit=1, tooltips=tooltips
            )
        )

    def _draw_nodes(self, canvas: Any) -> None:
        dots = canvas.scatter(
            "x",
            "y",
            size=self.dot_size,
            fill_color="colour",
            line_color="rim",
            alpha="alpha",
            source=self.parts["nodes"],
            nonselection_alpha="alpha",
            selection_line_color="black",
            selection_line_width=2,
        )
        x, y = self.content.places[list(self.content.changed)].T
        canvas.scatter(
            "x",
            "y",
            size=self.dot_size + 9,
            fill_color=None,
            line_color=CHANGED,
            line_width=2,
            source=models.ColumnDataSource({"x": x, "y": y}, name="rings"),
        )
        canvas.text(
            "x",
            "y",
            "label",
            x_offset="x_offset",
            y_offset="y_offset",
            text_align="center",
            text_baseline="middle",
            text_font=value("sans-serif"),
            text_font_size="11px",
            text_color="#222",
            background_fill_color="white",
            background_fill_alpha=0.6,
            source=self.parts["labels"],
        )
        canvas.add_tools(
            models.HoverTool(renderers=[dots], tooltips=[("node", "@name")], visible=False)
        )

    @property
    def _arrow(self) -> str:
        return "→" if self.content.directed else "–"

    def _edge_panel(self) -> Any:
        """The picked edge: its nodes, its link, its two series and its weight."""
        parts = self.parts
        parts["captions"] = [
            _text(name=f"caption {k}", styles={"color": colour, "font-weight": "bold"})
            for k, colour in enumerate(COLOURS[:2])
        ]
        parts["arrow"] = _text(self._arrow)
        parts["evidence"] = _text(name="evidence")
        first, second = parts["captions"]
        heading = row(
            first, parts["arrow"], second, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"}
        )
        weight = self._time_plot("The edge's weight", 220, spans_readings=True)
        weight.line("time", "weight", color=PICKED, line_width=1.5, source=parts["curve"])
        if self.content.readings is None:
            return _stack(heading, parts["evidence"], weight)

        series = self._time_plot("The two series, standardised; scroll to zoom", 300)
        series.x_range = weight.x_range
        zoom = models.WheelZoomTool(dimensions="width")
        series.add_tools(models.ResetTool(), zoom)
        series.toolbar.active_scroll = zoom
        for field, colour in zip("ab", COLOURS, strict=False):
            series.line("time", field, color=colour, alpha=0.8, source=parts["pair"])
        return _stack(heading, parts["evidence"], series, weight)

    def _change_curve(self) -> Any:
        plot = self._time_plot("Greatest change at a node; click to go", 170)
        plot.name = "change"
        plot.toolbar.active_drag = None
        plot.y_range = models.Range1d(
            0, 1.15 * np.nanmax(self.content.top_scores, initial=MIN_SCORE)
        )
        plot.yaxis.formatter = models.NumeralTickFormatter(format="0.[0]%")
        plot.line("time", "change", color=OTHER, line_width=1.5, source=self.parts["curve"])
        self.parts["change_curve"] = plot
        return plot

    def _change_button(self) -> list[Any]:
        """A button that leads to the greatest change, if there was any."""
        if not self.content.changed:
            return []
        self.parts["change_button"] = models.Button(label="Go to the greatest change")
        return [self.parts["change_button"]]

    def _key(self) -> Any:
        content = self.content
        words = "Colours are the closely tied groups of the last graph. Wider edges are heavier."
        if content.links is not None:
            words += " A dark edge is backed by a link that beats chance."
        if (content.weights < 0).any():
            words += " A red one is negative."
        if ALONE in content.colours:
            words += " Hollow nodes have no edge in the last graph."
        if content.changed:
            words += " A ring marks a node whose edges changed."
        return _text(f"{words} Click a node or an edge.", styles=FAINT_TEXT)

    def _table(self) -> Any:
        content = self.content
        ends = ("from", "to") if content.directed else ("node", "other node")
        columns = [
            _column("source", ends[0], 125, models.StringFormatter()),
            _column("target", ends[1], 125, models.StringFormatter()),
            _column("weight", "weight", 65, models.NumberFormatter(format="0.000")),
        ]
        if content.links is not None:
            p_value = models.ScientificFormatter(
                precision=1, power_limit_low=0, nan_format="no link found"
            )
            columns.append(_column("lag", "lag", 40, models.NumberFormatter(nan_format="")))
            columns.append(_column("p_value", "p-value", 115, p_value))
        table = models.DataTable(
            source=self.parts["drawn"],
            columns=columns,
            index_position=None,
            reorderable=False,
            scroll_to_selection=False,
            sizing_mode="stretch_width",
            height=330,
            stylesheets=[".slick-cell > div { overflow: hidden; text-overflow: ellipsis }"],
            name="table",
        )
        self.parts["table"] = table
        if content.links is None:
            return table
        footnote = "Weights are those of the moment. Lags and p-values are for the whole series."
        if not content.directed:
            footnote += " With a negative lag, the other node leads."
        return _stack(table, _text(footnote, styles=FAINT_TEXT))

    def _time_plot(self, title: str, height: int, spans_readings: bool = False) -> Any:
        """An empty plot over the graphs' times, with a mark at the slider's."""
        is_dated = self.content.times.dtype.kind in "Mm"
        plot = figure(
            title=title,
            sizing_mode="stretch_width",
            height=height,
            tools="xpan",
            toolbar_location=None,
            x_axis_type="datetime" if is_dated else "linear",
            frame_align=False,
            min_border_left=50,
            min_border_right=14,
        )
        if not is_dated:
            plot.xaxis.formatter.use_scientific = False
        first, last = page_data.on_axis(self.content.times)[[0, -1]]
        if spans_readings and self.content.reading_times is not None:
            first = min(first, page_data.on_axis(self.content.reading_times)[0])
        if last == first:
            last = first + 1
        plot.x_range = models.Range1d(first, last, bounds="auto")
        plot.title.text_font_style = "normal"
        plot.yaxis.ticker.desired_num_ticks = 3
        mark = models.Span(dimension="height", line_color=COLOURS[0], line_dash="dashed")
        plot.add_layout(mark)
        self.parts["time_marks"].append(mark)
        return plot


def _side_by_side(main: Any, side: Any) -> Any:
    main.styles = {"flex": "1000 1 520px", "min-width": "0"}
    side.styles = {"flex": f"1 1 {SIDE_WIDTH}px", "min-width": "0"}
    return row(main, side, sizing_mode="stretch_width", spacing=16, styles={"flex-wrap": "wrap"})


def _stack(*children: Any) -> Any:
    return column(*children, sizing_mode="stretch_width")


def _text(text: str = "", name: str | None = None, styles: dict[str, str] | None = None) -> Any:
    """Plain text, as it may hold a user's names."""
    wrapping = {"overflow-wrap": "anywhere", "max-width": "calc(100% - 10px)"}
    return models.Div(
        text=text,
        name=name,
        styles=wrapping | (styles or {}),
        render_as_text=True,
        disable_math=True,
    )


def _column(field: str, title: str, width: int, formatter: Any) -> Any:
    return models.TableColumn(field=field, title=title, width=width, formatter=formatter)
