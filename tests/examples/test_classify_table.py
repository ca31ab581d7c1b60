"""The example that classifies a table."""

import pytest
from sklearn.datasets import make_moons

from examples import classify_table


@pytest.mark.slow
def test_it_learns_from_a_file_with_a_gap(tmp_path, capsys):
    x, y = make_moons(200, noise=0.05, random_state=0)
    rows = [f"{a},{b},{'xy'[label]}" for (a, b), label in zip(x, y, strict=True)]
    (path := tmp_path / "moons.csv").write_text("\n".join(["a,b,class", *rows, "0.1,,x", "1,1,"]))
    classify_table.main(["--data", str(path), "--labels", "20"])
    scores = [float(line.split()[-1][:-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(scores) == 3
    assert min(scores) > 80
