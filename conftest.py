import pytest
import torch


@pytest.fixture(autouse=True)
def torch_in_docstrings(doctest_namespace):
    doctest_namespace["torch"] = torch
