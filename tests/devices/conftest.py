import pytest


@pytest.fixture
def device(device):
    if device.type == "cpu":
        pytest.skip("needs a GPU or --device standin, which test_stand_in.py passes")
    return device
