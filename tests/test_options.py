"""Every entry point takes each option that applies to it, with the declared default, and passes it on."""

import inspect
from dataclasses import fields

import pytest
import torch

from fdiv_ot import FDivSinkhornLoss, fdiv_sinkhorn_loss, solve, solve_cost
from fdiv_ot.frontend.settings import OPTIONS, Settings

OF_A_SOLVE = fields(Settings)
POINTS = torch.eye(3), torch.ones(2, 3)
# Each entry point, its positional arguments, and its options.
ENTRY_POINTS = [
    (solve, POINTS, OF_A_SOLVE),
    (solve_cost, POINTS[:1], [option for option in OF_A_SOLVE if option.name != "cost"]),
    (fdiv_sinkhorn_loss, POINTS, [option for option in OPTIONS if option.name != "warm_start"]),
    (FDivSinkhornLoss, (), OPTIONS),
]


@pytest.mark.parametrize(
    ("function", "arguments", "options"), ENTRY_POINTS, ids=lambda each: getattr(each, "__name__", "")
)
def test_an_entry_point_has_every_option_and_checks_it(function, arguments, options):
    parameters = inspect.signature(function).parameters
    assert not [option.name for option in options if option.name not in parameters]
    for option in options:
        assert parameters[option.name].default == option.default, option.name
        with pytest.raises((TypeError, ValueError), match=option.name):
            function(*arguments, **{option.name: object()})


def test_the_operators_schema_is_the_released_one():
    """Exported programs call the operator with positional arguments."""
    names = [argument.name for argument in torch.ops.fdiv_ot.loss.default._schema.arguments]
    released = (
        "x y a b x_mask y_mask epsilon wanted unbalanced divergence cost method backend gradient value empty tol "
        "accuracy max_iter check_finite progress debias mass"
    )
    assert " ".join(names).startswith(released)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_the_operator_is_kept_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.fdiv_ot.loss.default.tags
