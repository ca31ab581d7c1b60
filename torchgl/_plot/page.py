"""The page as one HTML file, which needs no network."""

import html
import os
from collections.abc import Sequence
from pathlib import Path

from bokeh.embed import file_html
from bokeh.resources import INLINE

from torchgl._plot.content import Content
from torchgl._plot.page_layout import Layout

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
        lines = [*summary, content.changes_in_words, " ".join(content.omissions)]
        words = {"summary": list(filter(None, lines)), "notes": list(notes)}
        document = Layout(content).document()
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
        frame = 'sandbox="allow-scripts" style="width: 100%; height: 1150px; border: 0"'
        return f'<iframe {frame} srcdoc="{html.escape(self._html)}"></iframe>'
