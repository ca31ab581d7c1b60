"""The benchmark of planted swaps counts what it says."""

import numpy as np
import torch

from benchmarks import changes
from tests.helpers.tables import groups


def test_a_swap_between_groups_is_named_and_dated_and_one_within_a_group_is_not():
    xs = torch.tensor(groups(2400).to_numpy())
    score = changes.score(xs, 2, np.random.default_rng(1))  # It draws 10 and 12, then 21 and 19.
    assert score[:3] == (False, 0, 1)
    assert max(score.date_errors) < 150


def test_nodes_that_the_untouched_series_names_are_false_alarms():
    xs = torch.tensor(groups(2000, 1000).to_numpy())
    assert changes.score(xs, 0, np.random.default_rng(0)).false_alarms == 2
