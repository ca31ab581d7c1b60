import pytest

from tests.helpers.tables import TABLE
from torchgl._cli import graph, main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in a folder that has in.csv, and give its output. Pictures are slow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(graph, "find_spec", lambda name: None)
    TABLE.to_csv("in.csv")
    return lambda *words: main(list(map(str, words))) or capsys.readouterr()
