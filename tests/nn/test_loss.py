import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fdiv_ot import FDivSinkhornLoss, Tsallis, fdiv_sinkhorn_loss, solve
from tests.support import clouds, every_backend, every_solver, marginal_error


def test_reductions_and_broadcasting():
    x, y = clouds(9, 8, batch=(3,))
    each = torch.stack([solve(item, y[0], epsilon=0.01).cost for item in x])
    for reduction, expected in (("none", each), ("sum", each.sum()), ("mean", each.mean())):
        assert_close(FDivSinkhornLoss(epsilon=0.01, reduction=reduction)(x, y[0]), expected)


def test_epsilon_can_be_scheduled():
    (x, y), loss = clouds(9, 8), FDivSinkhornLoss(epsilon=1.0)
    loss.epsilon = 0.01
    assert loss(x, y) == solve(x, y, epsilon=0.01).cost
    loss.epsilon = 0
    with pytest.raises(ValueError, match="epsilon"):
        loss(x, y)


@every_solver
@pytest.mark.parametrize("n", [20, 260])
def test_debiasing_is_the_three_term_formula(options, n):
    if n > 200 and options["backend"] == "torch":
        n = 201
    x, y = clouds(n, 30)
    epsilon = 20 * solve(x, y, **options).epsilon.item()
    across, own, other = (
        solve(u, v.clone(), epsilon=epsilon, **options).objective for u, v in ((x, y), (x, x), (y, y))
    )
    found = fdiv_sinkhorn_loss(x, y, epsilon=epsilon, value="objective", debias=True, **options)
    assert_close(found, across - own / 2 - other / 2, rtol=1e-4, atol=0)


@every_backend
def test_warm_starts_save_steps_and_change_nothing(backend):
    x, y = clouds(220, 210)
    warm, steps = FDivSinkhornLoss(epsilon=1e-5, warm_start=True, backend=backend), []
    for _ in range(6):
        solution = warm.solve(x.requires_grad_(), y)
        assert marginal_error(solution.plan) <= 1e-3
        assert_close(solution.objective, solve(x, y, epsilon=1e-5).objective, rtol=1e-4, atol=0)
        x = (x - 3 * torch.autograd.grad(solution.cost, x)[0]).detach()
        steps.append(solution.iterations.item())
    assert max(steps[2:]) <= steps[0] / 3
    for other in (clouds(220, 210), clouds(5, 6, 3), clouds(7, 7, batch=(2,))):
        assert_close(warm(*other), FDivSinkhornLoss(epsilon=1e-5, backend=backend)(*other))


@pytest.mark.parametrize("divergence", ["kl", Tsallis(1.5)], ids=repr)
def test_the_module_is_copied_saved_and_moved(divergence):
    (x, y), loss = clouds(9, 8), FDivSinkhornLoss(divergence, warm_start=True, debias=True)
    expected, file = loss(x, y), io.BytesIO()
    torch.save(loss.state_dict(), file)
    fresh = FDivSinkhornLoss(divergence, warm_start=True, debias=True)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss)), fresh.to("cpu", torch.half)):
        assert other(x, y) == expected


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer, self.loss = nn.Linear(2, 2), FDivSinkhornLoss(epsilon=0.01, **options)

    def forward(self, x, y):
        return 2 * self.loss(self.layer(x).tanh(), y)


def value_and_gradient(run, model, *inputs):
    value = run(*inputs)
    return value, *torch.autograd.grad(value, model.layer.weight)


@every_backend
@pytest.mark.filterwarnings("ignore:The .grad attribute", "ignore::DeprecationWarning")  # from inside torch
def test_under_torch_compile(backend):
    model, inputs = Model(backend=backend), clouds(40, 30, dtype=torch.float32)
    compiled = torch.compile(model, backend="aot_eager")
    assert_close(value_and_gradient(compiled, model, *inputs), value_and_gradient(model, model, *inputs))


@every_backend
@pytest.mark.parametrize("options", [{}, {"debias": True}, {"gradient": "implicit"}, {"warm_start": True}], ids=str)
def test_under_torch_func(backend, options):
    (x, y), loss = clouds(40, 35), FDivSinkhornLoss(epsilon=0.01, backend=backend, **options)
    found = [torch.func.grad(loss)(x, y) for _ in range(2)]
    expected = torch.autograd.grad(loss(x.requires_grad_(), y), x)[0]
    assert_close(found, [expected] * 2)


@every_backend
def test_mixed_precision_with_a_scaler(backend):
    model, (x, y) = Model(backend=backend, check_finite=False), clouds(40, 30, dtype=torch.float32)
    exact, gradient = value_and_gradient(model, model, x, y)
    optimiser, scaler = torch.optim.SGD(model.parameters(), 0.1), torch.amp.GradScaler("cpu", init_scale=1024)

    def step(x):
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            value = model(x, y)
        scaler.scale(value).backward()
        scaler.step(optimiser)
        scaler.update()
        return value

    before = model.layer.weight.clone()
    assert step(x * torch.nan).isnan() and scaler.get_scale() == 512 and model.layer.weight.equal(before)
    assert_close(step(x), exact, rtol=0.02, atol=0)
    assert_close(model.layer.weight, before - 0.1 * gradient, rtol=0, atol=2e-3)
