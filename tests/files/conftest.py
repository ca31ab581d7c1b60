import pytest
import torch

from torchgl.data import read_series


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **{"dtype": torch.float64} | options)

    return read
