"""A graph in the forms that GNN code loads. Nodes are numbered in the order of their names."""

import csv
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
import pandas as pd
import torch

from torchgl._cli.messages import printable
from torchgl._core.graphs import Graph

NamedEdges = list[tuple[str, str, float]]


def protect(given: Path | None, results: list[Path], flag: str) -> None:
    """Refuse to write a result over a file that was given."""
    if any(is_same(given, path) for path in results):
        raise ValueError(f"a result would overwrite {given}; choose another {flag}")


def is_same(given: Path | None, path: Path) -> bool:
    if given is None:
        return False
    if path.exists() and given.exists():
        return path.samefile(given)
    return path.resolve() == given.resolve()


def set_aside(path: Path, given_files: list[Path | None]) -> None:
    """Rename a result of an earlier run, which would pass for one of this run."""
    if not path.is_file() or any(is_same(given, path) for given in given_files):
        return
    aside = path.with_stem(f"{path.stem}.previous")
    if any(is_same(given, aside) for given in given_files):
        print(f"{path.name} is not from this run.")
        return
    path.replace(aside)
    print(f"{path.name} is not from this run, so it has been renamed {aside.name}.")


def each_edge(graph: Graph, directed: bool) -> Iterator[tuple[int, int, float]]:
    """The source, the target and the weight. An edge with no direction comes once."""
    edge_index, edge_weight = graph
    for i, j, weight in zip(*edge_index.tolist(), edge_weight.tolist(), strict=True):
        if directed or i < j:
            yield i, j, weight


def write_edges(edges: NamedEdges, path: Path) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        rows = [(as_text(a), as_text(b), f"{weight:.6g}") for a, b, weight in edges]
        csv.writer(file).writerows([("source", "target", "weight"), *rows])


def write_links(table: pd.DataFrame, path: Path) -> None:
    cells = table.assign(source=table.source.map(as_text), target=table.target.map(as_text))
    cells.to_csv(path, index=False, float_format="%.6g", encoding="utf-8-sig")


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_tensors(graph: Graph, names: list[str], path: Path) -> None:
    with path.open("wb") as file:
        torch.save({"edge_index": graph[0], "edge_weight": graph[1].float(), "names": names}, file)


def write_matrix(graph: Graph, n: int, path: Path) -> None:
    matrix = np.zeros((n, n), np.float32)
    matrix[tuple(graph[0].numpy())] = graph[1].numpy()
    np.save(path, matrix)


def write_graphml(graph: Graph, names: list[str], directed: bool, path: Path) -> None:
    root = xml.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    ids = list(map(printable, names))
    if len(set(ids)) < len(ids):
        ids = [f"{name} ({k})" for k, name in enumerate(ids)]
    xml.SubElement(
        root, "key", {"id": "w", "for": "edge", "attr.name": "weight", "attr.type": "double"}
    )
    body = xml.SubElement(root, "graph", edgedefault="directed" if directed else "undirected")
    for name in ids:
        xml.SubElement(body, "node", id=name)
    for i, j, weight in each_edge(graph, directed):
        edge = xml.SubElement(body, "edge", source=ids[i], target=ids[j])
        xml.SubElement(edge, "data", key="w").text = f"{weight:.9g}"
    xml.ElementTree(root).write(path, "utf-8", xml_declaration=True)
