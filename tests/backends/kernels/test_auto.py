"""With the default backend, every public call works on a GPU's route and gives the torch backend's result."""

import pytest
import torch

import fdiv_ot
from fdiv_ot.backends.triton.fallback import FallingBack
from tests.backends.kernels.problems import DEVICE, random
from tests.tools.simulator import choosing_as_for_cuda

TIGHT = {"epsilon": 0.05, "tol": 1e-7}


def loss_with(**settings):
    def twice(x, y, **backend):
        loss = fdiv_ot.FDivSinkhornLoss(**TIGHT, **settings, **backend)
        return loss(x, y) + loss(1.01 * x, y)

    return twice


def of_solution(read):
    return lambda x, y, **backend: read(fdiv_ot.solve(x, y, **TIGHT, **backend), y)


CALLS = {
    "loss": loss_with(),
    "debias": loss_with(debias=True),
    "warm_start": loss_with(warm_start=True),
    "unbalanced": loss_with(unbalanced=0.5),
    "mass": loss_with(mass=0.5),
    "implicit": loss_with(gradient="implicit"),
    "callable": loss_with(cost=torch.cdist),
    "plan": of_solution(lambda solution, y: solution.plan.to_dense()),
    "rounded": of_solution(lambda solution, y: solution.rounded().to_dense()),
    "permutation": of_solution(lambda solution, y: solution.permutation().double()),
    "barycentric_map": of_solution(lambda solution, y: solution.barycentric_map(y)),
    "potential": of_solution(lambda solution, y: solution.potential(y)),
    "solve_cost": lambda x, y, **backend: fdiv_ot.solve_cost(torch.cdist(x, y), **TIGHT, **backend).cost,
    "matching": lambda x, y, **backend: fdiv_ot.FDivMatching(dustbin=0.0, **TIGHT, **backend).to(DEVICE)(x @ y.T),
    "c_transform": lambda x, y, **backend: fdiv_ot.c_transform(y[:, 0], torch.cdist(x, y), epsilon=0.05, **backend),
    "semi-dual": lambda x, y, **backend: fdiv_ot.dual_objective(x, y, g=y[:, 0], epsilon=0.05, **backend),
    "dual": lambda x, y, **backend: fdiv_ot.dual_objective(x, y, f=-x[:, 0], g=y[:, 0], epsilon=0.05, **backend),
    "barycenter": lambda x, y, **backend: fdiv_ot.barycenter(torch.stack([x, y]), epsilon=1e-3, **backend).mean(0),
    "gromov": lambda x, y, **backend: fdiv_ot.solve_gromov(x, x.flip(1), **TIGHT, **backend).cost,
}


def value_and_gradient(call, x, y, **backend):
    leaf = x.clone().requires_grad_()
    value = call(leaf, y, **backend)
    return value, torch.autograd.grad(value.square().sum(), leaf, allow_unused=True) if value.requires_grad else None


@pytest.mark.parametrize(
    "name", [name if name == "plan" else pytest.param(name, marks=pytest.mark.slow) for name in CALLS]
)
def test_the_default_backend(name):
    torch.manual_seed(0)
    x, y = random(9, 2), random(9, 2)
    with choosing_as_for_cuda():
        found = value_and_gradient(CALLS[name], x, y)
    assert not FallingBack.failed
    torch.testing.assert_close(found, value_and_gradient(CALLS[name], x, y, backend="torch"), atol=1e-5, rtol=1e-4)
