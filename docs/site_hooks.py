"""MkDocs hooks. The site has the repository's layout, so that the same links work in both."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import torchgl

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "CONTRIBUTING.md", "docs/*.md", "benchmarks/**/*.md")
OTHERS = ("LICENSE", "docs/*.png", "docs/*.css", "benchmarks/**/*.png")
MODULES = ("data", "plot", "transforms", "pyg", "lightning")  # beside those of `torchgl.__all__`
LINK_TO_CODE = re.compile(r"\]\(([^):]+\.(?:py|ipynb))\)")
FORMULA = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: Any) -> Files:
    """The pages, a page for each source file or notebook that they link to, and the reference."""
    contents: dict[str, str | bytes] = {"docs/reference.md": _reference()}
    for path in (path for pattern in OTHERS for path in ROOT.glob(pattern)):
        contents[_uri(path)] = path.read_bytes()
    for path in (path for pattern in PAGES for path in ROOT.glob(pattern)):
        text = path.read_text("utf-8")
        contents[_uri(path)] = FORMULA.sub(_as_mathml, LINK_TO_CODE.sub(r"](\1.md)", text))
        for link in LINK_TO_CODE.findall(text):
            contents |= _as_page((path.parent / link).resolve())
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    generated = [File.generated(config, uri, content=body) for uri, body in contents.items()]
    return Files(of_theme + generated)


def _as_mathml(formula: re.Match[str]) -> str:
    """Browsers draw MathML by themselves, with no script and no network."""
    latex = formula[1].replace("{aligned}", "{align*}")  # the converter knows only the latter
    return f'<div class="formula">{convert(latex, display="block")}</div>'


def _reference() -> str:
    names = [*torchgl.__all__, *MODULES]
    return "# API reference\n" + "".join(f"\n::: torchgl.{name}\n" for name in names)


def _as_page(path: Path) -> dict[str, str | bytes]:
    uri = _uri(path)
    if path.suffix == ".py":
        front = "---\nsearch: {exclude: true}\n---"
        return {f"{uri}.md": f"{front}\n# `{uri}`\n\n````python\n{path.read_text('utf-8')}````\n"}
    text, resources = MarkdownExporter().from_filename(str(path))  # type: ignore[no-untyped-call]
    pictures = {_uri(path.parent / name): png for name, png in resources["outputs"].items()}
    return {f"{uri}.md": text} | pictures


def _uri(path: Path) -> str:
    return path.relative_to(ROOT).as_posix()
