import pytest
import torch

import torchgl

for name in torchgl.__all__:  # their examples are found under the package, once they are imported
    getattr(torchgl, name)


@pytest.fixture(autouse=True)
def torch_in_docstrings(doctest_namespace):
    doctest_namespace["torch"] = torch
