"""Each operation of the Triton backend gives the torch backend's result."""

import math
from dataclasses import replace

import pytest
import torch

import fdiv_ot
from fdiv_ot.backends.torch.backend import TorchBackend
from fdiv_ot.backends.triton import backend as triton_backend
from fdiv_ot.backends.triton import layout, workspace
from fdiv_ot.backends.triton.backend import TritonBackend
from tests.backends.compare import EXACT, close, compare_operations, epsilon_of
from tests.backends.kernels.problems import DEVICE, problem_of, random


@pytest.mark.parametrize(
    ("divergence", "cost", "d", "rho"),
    [
        ("chi2", "half_sqeuclidean", 2, EXACT),
        ("kl", "matrix", 0, EXACT),
        ("reverse_kl", "euclidean", 3, EXACT),
        ("reverse_chi2", "half_sqeuclidean", 1, EXACT),
        ("hellinger", "matrix", 0, EXACT),
        ("js", "cityblock", 2, EXACT),
        ("jeffreys", "cosine", 5, EXACT),
        ("triangular", "sqeuclidean", 2, EXACT),
        ("chi2", "matrix", 0, (0.5, 2.0)),
        ("js", "euclidean", 2, (0.5, math.inf)),
    ],
)
def test_operations(divergence, cost, d, rho):
    problem = problem_of(divergence, cost, (2, 37, 35, d), rho=rho)
    compare_operations(TritonBackend, problem, epsilon_of(problem, 0.05, 0.004))


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 32, 1, 2), (1, 3, 32, 19)])
def test_edge_sizes(shape):
    problem = problem_of("kl", shape=shape)
    a, b = (torch.full_like(side, 1 / side.shape[1]) for side in (problem.a, problem.b))
    compare_operations(TritonBackend, replace(problem, a=a, b=b), epsilon_of(problem, 0.1))


def test_next_to_a_pole_rows_and_columns_see_one_plan():
    problem = problem_of("reverse_chi2", shape=(1, 37, 35, 2))
    iterate = TritonBackend(problem).transform(random(1, 35), epsilon_of(problem, 1e-13))
    masses = [(problem.a * iterate.row_mass).sum(), (problem.b * iterate.column_mass).sum()]
    assert [float(mass) for mass in masses] == pytest.approx([1, 1], abs=1e-10)


def test_far_columns_are_skipped_and_entries_come_in_blocks(monkeypatch):
    problem = problem_of("chi2", shape=(1, 70, 67, 1))
    problem = replace(problem, cost=problem.cost.with_tensors(*(x.sort(1).values for x in problem.cost.tensors)))
    monkeypatch.setattr(triton_backend, "BLOCK_PAIRS", 50)
    ours, mine, theirs, reference = compare_operations(TritonBackend, problem, epsilon_of(problem, 1e-5))
    assert (
        ours.workspace.buffers.list_headers[layout.COUNT :: layout.HEADER_SIZE][: ours.workspace.row_tiles].sum()
        < 2 * 67
    )
    assert len(list(ours.entries(mine))) > 1
    ours.release()
    close(ours.cost_gradients(mine), theirs.cost_gradients(reference))


def test_inactive_items_keep_their_fields():
    problem = problem_of("chi2", shape=(2, 9, 11, 2))
    backend, epsilon, g = TritonBackend(problem), epsilon_of(problem, 0.01), 0.1 * random(2, 11)
    first = backend.transform(g, epsilon)
    saved, active = [field.clone() for field in first], torch.tensor([False, True], device=DEVICE)
    moved = g + 0.1 * random(2, 11) * active[:, None]
    close(backend.transform(moved, epsilon, first, active), TorchBackend(problem).transform(moved, epsilon))
    assert all(map(torch.equal, first, saved))


@pytest.mark.parametrize(("divergence", "cost", "d"), [("chi2", "half_sqeuclidean", 2), ("js", "matrix", 0)])
def test_interpreted_operations(divergence, cost, d):
    problem = problem_of(divergence, cost, (2, 35, 9, d))
    compare_operations(TritonBackend, problem, epsilon_of(problem, 0.05, 0.004))


@pytest.mark.parametrize(
    ("cost", "capacity"), [("half_sqeuclidean", 512), ("euclidean", 512), ("half_sqeuclidean", 48)]
)
def test_candidates_of_supertiles_and_tiles_miss_nothing(cost, capacity, monkeypatch):
    """With a small capacity, some tiles have the whole other side as their candidates."""
    monkeypatch.setattr(workspace, "MIN_LIST_CAPACITY", capacity)
    monkeypatch.setattr(workspace, "MAX_CANDIDATES", 0)
    problem = problem_of("chi2", cost, (1, 300, 290, 2))
    x, y = (side[:, TritonBackend.order(side, torch.ones_like(side[..., 0]))[0]] for side in problem.cost.tensors)
    problem = replace(problem, cost=problem.cost.with_tensors(x, y))
    compare_operations(TritonBackend, problem, epsilon_of(problem, 1e-5))


@pytest.mark.parametrize("n", [200, 5000])
def test_the_order_is_the_cpus(n):
    points, weights = random(2, n, 3), random(2, n).round()
    points[0, : n // 2] = points[0, n // 2 :] if n > 4096 else points[0, : n // 2]
    ours, theirs = (
        points.take_along_dim(kind.order(points, weights)[..., None], 1) for kind in (TritonBackend, TorchBackend)
    )
    for one, other, count in zip(ours, theirs, weights.sum(1).long(), strict=True):
        whole = count // 32 * 32
        assert one[:count].sort(0).values.equal(other[:count].sort(0).values)
        assert len(one[:count].unique_consecutive(dim=0)) == len(one[:count].unique(dim=0))
    tiles = [side[1, :whole].view(-1, 32, 3).sum(1) for side in (ours, theirs)]
    torch.testing.assert_close(*tiles)


@pytest.mark.parametrize("d", [2, 11])
def test_interpreted_outliers_are_winsorised_as_on_the_cpu(d):
    problem = problem_of("kl", shape=(2, 150, 5, d))
    problem.cost.x[0, :3] *= 1000
    close(*(kind(problem).winsorise(problem.cost.x, problem.rows) for kind in (TritonBackend, TorchBackend)))


def test_interpreted_a_row_without_a_pair_beside_a_column_without_weight():
    cost, a, b = random(5, 6), random(5), random(6)
    cost[2], a[2], b[0] = math.inf, 0, 0
    close(*([fdiv_ot.solve_cost(cost, a, b, epsilon=0.3, backend=name).cost] for name in ("triton", "torch")), 1e-3)
