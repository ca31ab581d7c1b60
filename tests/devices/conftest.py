import pytest
import torch

from benchmarks.helpers import stand_in


@pytest.fixture
def device(device):
    """These tests take Apple's GPU too. Most others cannot, as they compare in float64."""
    if device.type != "cpu":
        return device
    if not torch.backends.mps.is_available() or torch.__version__ < "2.13":
        pytest.skip("needs a GPU or --device standin, which test_stand_in.py passes")
    return torch.device("mps")


@pytest.fixture
def counting(device):
    if device.type != stand_in.NAME:
        pytest.skip("only the stand-in counts")
