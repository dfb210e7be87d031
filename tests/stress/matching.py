"""Draw problems of partial transport, sparse costs and Gromov-Wasserstein instead."""

import math
import random
from functools import partial

import torch

from fdiv_ot import solve, solve_cost, solve_gromov
from tests.stress import inputs, references
from tests.stress.families import ALLOW_INF, Case, check_against_exact, draw_points, draw_weights
from tests.stress.inputs import log_uniform


def with_mass(options, label):
    """Add a mass. reverse_chi2 is replaced, since `tests/test_partial.py` shows that it seldom converges with one."""
    mass = random.choice((log_uniform(0.01, 1), random.uniform(0.3, 1), 1 - log_uniform(1e-6, 0.1)))
    label.append(f"mass {mass:.6g}")
    return options | {"mass": mass} | ({"divergence": "chi2"} if options["divergence"] == "reverse_chi2" else {})


def against_exact(call, costs, a, b, big=math.inf):
    def check(solution, warned):
        ordinary, mass = costs[costs < big], call.keywords.get("mass")
        if not len(ordinary):
            exact = big * (mass or 1)
        elif mass is None:
            exact = references.exact_cost(costs, a, b, big)
        else:
            exact = references.exact_partial_cost(costs, a, b, mass, big)
        if isinstance(solution, ValueError):
            assert "infeasible" in str(solution) and exact == math.inf, f"refused: {solution}"
        else:
            assert exact < math.inf, "an infeasible problem was not refused"
            check_against_exact(solution, warned, exact, float(ordinary.abs().mean()) if len(ordinary) else big, 1e-6)

    return Case(call, check)


def partial_clouds(options, n, m, label):
    options = with_mass(options, label)
    (x, y, cost), (a, b) = draw_points(options, n, m, label), draw_weights(n, m, label)
    return against_exact(partial(solve, x, y, a, b, cost=cost, **options), references.cost_matrix(x, y, cost), a, b)


def partial_matrices(options, n, m, label):
    options = with_mass(options, label)
    kind, big = random.choice(inputs.MATRICES), inputs.big_cost(options["divergence"] in ALLOW_INF)
    label.extend([kind, f"big {big:g}"])
    costs, a, b = inputs.matrix(kind, *draw_weights(n, m, label), n, m, big)
    return against_exact(partial(solve_cost, costs, a, b, **options), costs, a, b, big)


def sparse_costs(options, n, m, label):
    options = options | ({} if options["divergence"] in ALLOW_INF else {"divergence": "chi2"})
    options = with_mass(options, label) if random.random() < 0.3 else options
    label.append(kind := random.choice(("top-k", "big-M", "bottleneck", "light point", "integers", "negative")))
    costs, a, b = inputs.matrix(kind, *draw_weights(n, m, label), n, m, math.inf)
    if kind in ("integers", "negative"):
        costs = costs.masked_fill(inputs.uniform(n, m) < 0.7, math.inf)
    kept = costs < math.inf
    matrix = torch.sparse_coo_tensor(kept.nonzero().T, costs[kept], (n, m), check_invariants=True)
    return against_exact(partial(solve_cost, matrix, a, b, **options), costs, a, b)


def posed_copies(options, n, m, label):
    """Between a cloud and its noisy copy in another pose, the energy must be about that of the true pairs, or less."""
    d, kind, noise = random.choice((1, 2, 3, 3)), random.choice(("gaussian", "clustered")), log_uniform(1e-3, 1e-1)
    options = options | ({} if options["divergence"] == "kl" else {"divergence": "chi2"})
    label.extend([f"d = {d}", kind, f"noise {noise:.1e}"])
    x = log_uniform(1e-3, 1e3) * inputs.cloud(kind, n, d)
    y = (x + noise * x.std(0) * torch.randn_like(x)) @ torch.linalg.qr(inputs.normal(d, d)).Q

    def check(solution, warned):
        of_x, of_y = (references.cost_matrix(side, side, "sqeuclidean") for side in (x, y))
        true_pairs = (of_x - of_y).square().mean()
        assert warned or solution.cost <= 1.1 * true_pairs, f"energy {solution.cost:.6g}, true pairs {true_pairs:.6g}"

    return Case(partial(solve_gromov, x, y[torch.randperm(n)], **options), check)


# Each family, its share of the cases, and its largest size.
FAMILIES = [(partial_clouds, 45, 1500), (partial_matrices, 20, 600), (sparse_costs, 25, 600), (posed_copies, 10, 600)]
