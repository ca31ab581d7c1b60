"""`find_links`, which tests the links of a whole series. Start at `find.py`."""

from torchgl._analysis.links.find import find_links

__all__ = ["find_links"]
