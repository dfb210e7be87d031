import math

import pytest
import torch
from torch.testing import assert_close

from fdiv_ot import Divergence, Tsallis, solve
from fdiv_ot.divergences import BUILT_IN
from tests.support import clouds


@pytest.mark.parametrize("phi", [*BUILT_IN.values(), Tsallis(1.5)], ids=repr)
def test_formulas_follow_from_the_generator(phi):
    p = torch.logspace(-2, 2, 41, dtype=torch.float64).requires_grad_()
    (first,) = torch.autograd.grad(phi.generator(p).sum(), p, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), p)
    t = phi.exponent(p)
    assert phi.generator(torch.ones(())) == 0
    assert_close(t + phi.origin, first, rtol=1e-10, atol=1e-12)
    assert_close(phi.density(t), p, rtol=1e-12, atol=0)
    assert_close(phi.slope(t, p), 1 / second, rtol=1e-9, atol=0)
    assert_close(phi.conjugate(t, p), first * p - phi.generator(p), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("alias, name", [("RKL", "reverse_kl"), ("rchi2", "reverse_chi2"), ("Hellinger2", "hellinger")])
def test_aliases(alias, name):
    x, y = clouds(6, 5)
    assert solve(x, y, divergence=alias, backend="torch").cost == solve(x, y, divergence=name, backend="torch").cost


@pytest.mark.slow
def test_a_subclass_with_a_pole():
    class Reverse(Divergence):
        pole = 1.0

        def generator(self, p):
            return p - 1 - p.log()

        def exponent(self, p):
            return -1 / p

        def density(self, t):
            return -1 / t

        def slope(self, t, p):
            return p * p

    x, y = clouds(20, 15)
    own, built_in = (solve(x, y, divergence=phi, epsilon=1e-3, tol=1e-9) for phi in (Reverse(), "reverse_kl"))
    assert_close(own.objective, built_in.objective, rtol=1e-10, atol=0)
    with pytest.raises(ValueError, match="backend='numba'.*'torch'"):
        solve(x, y, divergence=Reverse(), backend="numba")


@pytest.mark.parametrize("q", [1, 0.5, math.inf, math.nan, "2"])
def test_tsallis_refuses_a_bad_order(q):
    with pytest.raises(ValueError, match="q must"):
        Tsallis(q)
