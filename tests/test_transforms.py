"""The PyG transform."""

import pytest
import torch
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DataLoader

from tests.helpers.streams import adjacency
from tests.smooth.test_learn import CLOUDS, X
from torchgl import learn_graph
from torchgl.transforms import SmoothGraph


class Clouds(InMemoryDataset):
    processed_file_names = "clouds.pt"

    def __init__(self, root, **transforms):
        super().__init__(str(root), log=False, **transforms)
        self.load(self.processed_paths[0])

    def process(self):
        items = [Data(x=x) for x in CLOUDS]
        self.save(list(map(self.pre_transform or Data.clone, items)), self.processed_paths[0])


@pytest.mark.parametrize("role", ["transform", "pre_transform"])
def test_the_transform_in_a_dataset_with_workers(tmp_path, role):
    dataset = Clouds(tmp_path, **{role: SmoothGraph(4)})
    batches = list(DataLoader(dataset, 2, num_workers=2, timeout=120))
    assert len(batches) == 3
    for batch in batches:
        expected = learn_graph(batch.x, avg_degree=4, batch=batch.batch)
        torch.testing.assert_close((batch.edge_index, batch.edge_weight), expected)


def test_a_cache_made_with_other_options_is_noticed(tmp_path):
    Clouds(tmp_path, pre_transform=SmoothGraph(4))
    with pytest.warns(UserWarning, match="pre_transform"):
        Clouds(tmp_path, pre_transform=SmoothGraph(5))


def test_the_transform_replaces_the_edges_of_a_copy():
    data = Data(pos=X, edge_index=torch.tensor([[0], [1]]), edge_attr=torch.ones(1, 3))
    result = SmoothGraph(alpha=1, beta=2, key="pos")(Batch.from_data_list([data, data]))
    expected = adjacency(learn_graph(X, alpha=1, beta=2), 30)
    graph = result.edge_index, result.edge_weight
    torch.testing.assert_close(adjacency(graph, 60), torch.block_diag(expected, expected))
    assert result.edge_attr is None
    assert torch.equal(result[1].edge_index, expected.nonzero().T)
    assert SmoothGraph(key="pos")(data).num_edges > data.num_edges == len(data.edge_attr) == 1
    with pytest.raises(ValueError, match=r"expected data\.x"):
        SmoothGraph()(data)


def test_standardize_reaches_the_graph_and_the_caches_key():
    result = SmoothGraph(standardize=True)(Data(x=X))
    torch.testing.assert_close(result.edge_weight, learn_graph(X, standardize=True)[1])
    assert repr(SmoothGraph()) == "SmoothGraph(avg_degree=8.0, alpha=None, beta=None, key='x')"
    assert repr(SmoothGraph(standardize=True)).endswith("key='x', standardize=True)")
