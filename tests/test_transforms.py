"""The PyG transforms."""

import pickle
import warnings

import pytest
import torch
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.loader import DataLoader

from tests.builders.test_learn import CLOUDS, X
from tests.helpers.streams import adjacency
from torchgl import learn_graph, weighted_knn_graph
from torchgl.transforms import SmoothGraph, WeightedKNNGraph


class Clouds(InMemoryDataset):
    processed_file_names = "clouds.pt"

    def __init__(self, root, **transforms):
        super().__init__(str(root), log=False, **transforms)
        self.load(self.processed_paths[0])

    def process(self):
        items = [Data(x=x) for x in CLOUDS]
        self.save(list(map(self.pre_transform or Data.clone, items)), self.processed_paths[0])


@pytest.mark.parametrize("role", ["transform", "pre_transform"])
@pytest.mark.parametrize(
    ("transform", "build"),
    [
        (SmoothGraph(4), lambda x, batch: learn_graph(x, avg_degree=4, batch=batch)),
        (WeightedKNNGraph(4), lambda x, batch: weighted_knn_graph(x, 4, batch)),
    ],
)
def test_a_transform_in_a_dataset_with_workers(tmp_path, role, transform, build):
    dataset = Clouds(tmp_path, **{role: transform})
    batches = list(DataLoader(dataset, 2, num_workers=2, timeout=120))
    assert len(batches) == 3
    for batch in batches:
        expected = build(batch.x, batch.batch)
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


def test_weighted_knn_reads_pos_before_x():
    data = Data(pos=X[:, :3], x=X[:, 3:], other=X)
    for transform, x in [(WeightedKNNGraph(), data.pos), (WeightedKNNGraph(key="other"), X)]:
        torch.testing.assert_close(transform(data).edge_weight, weighted_knn_graph(x, 6)[1])
    by_angle = WeightedKNNGraph(3, cosine=True)
    expected = weighted_knn_graph(X, 3, cosine=True)[1]
    torch.testing.assert_close(by_angle(Data(x=X)).edge_weight, expected)
    assert repr(by_angle) == "WeightedKNNGraph(k=3, cosine=True, key=None)"


def test_candidates_apply_to_each_graph_of_a_batch():
    ring = torch.stack([torch.arange(30), torch.arange(30).roll(1)])
    result = SmoothGraph(2, candidates=ring)(Batch.from_data_list([Data(x=X)] * 2))
    expected = learn_graph(X, avg_degree=2, candidates=ring)
    torch.testing.assert_close((result[1].edge_index, result[1].edge_weight), expected)
    shown = {repr(SmoothGraph(candidates=given)) for given in (None, "auto", ring, ring % 29)}
    assert len(shown) == 4


def test_a_pickle_from_before_an_option_was_added():
    transform = SmoothGraph(4)
    del transform.candidates, transform.max_pairs
    assert pickle.loads(pickle.dumps(transform))(Data(x=X)).num_edges == pytest.approx(120, abs=2)


@pytest.mark.parametrize("transform", [SmoothGraph(), WeightedKNNGraph()], ids=repr)
def test_other_kinds_of_data(transform):
    with pytest.raises(TypeError, match="got a HeteroData"):
        transform(HeteroData(paper={"x": X}))
    expected = transform(Data(x=X)).edge_weight
    torch.testing.assert_close(transform(Data(x=X.to_sparse())).edge_weight, expected)


def test_a_whole_dataset_is_warned_of_once():
    clouds = [Data(x=torch.ones(n, 1)) for n in (30, 40, 50)]
    with warnings.catch_warnings(record=True, action="default") as found:
        graphs = list(map(SmoothGraph(6), clouds))
    assert [graph.num_edges for graph in graphs] == [30 * 29, 40 * 39, 50 * 49]
    assert ["avg_degree" in str(warning.message) for warning in found] == [True]


@pytest.mark.slow
def test_a_loaders_spawned_workers_build_graphs():
    loader = torch.utils.data.DataLoader(
        [Data(x=X)] * 2,
        batch_size=None,
        num_workers=1,
        collate_fn=SmoothGraph(6),
        multiprocessing_context="spawn",
    )
    expected = SmoothGraph(6)(Data(x=X)).edge_weight
    torch.testing.assert_close([graph.edge_weight for graph in loader], [expected] * 2)
