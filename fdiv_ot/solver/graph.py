"""The links of a secant step on both sides: what they add to the Newton system, and the preconditioner they give."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..core.links import link_supply
from ..core.records import Iterate
from ..core.tuning import SECANT_LINKS

# The partners (B, SECANT_LINKS · k) of one side's k points, and the extra slopes (B, SECANT_LINKS, k) to them.
Secants = tuple[Tensor, Tensor]


class LinkGraph:
    """The links at an iterate, given the columns' `demand` and the diagonal terms of both sides beyond their slopes.

    Every rank finds the columns' links among all rows, and applies those that lead to its own rows.
    """

    def __init__(self, backend: Backend, iterate: Iterate, demand: Tensor, row_shift: Tensor, shift: Tensor) -> None:
        from ..backends.numba.newton.elimination import factored

        ranks, epsilon, f, g = backend.problem.ranks, iterate.epsilon, iterate.f, iterate.g
        every_f, (first, self.n) = ranks.gather(f), ranks.span(f)
        supply = link_supply(iterate.row_mass)
        rows = backend.links(f, g, epsilon, supply, demand)
        columns = backend.transposed.links(g, every_f, epsilon, demand, ranks.gather(supply))
        columns = columns._replace(partners=ranks.agreed(columns.partners), weights=ranks.agreed(columns.weights))

        own = columns.partners[:, :SECANT_LINKS] - first
        is_own = (own >= 0) & (own < f.shape[1])
        self.rows: Secants = rows.partners[:, :SECANT_LINKS].flatten(1), rows.extra_slope
        self.columns: Secants = own.where(is_own, 0).flatten(1), columns.extra_slope.where(is_own, 0)

        # The nodes of the graph are the rows of all ranks, and then the columns.
        partners = torch.cat([ranks.gather(rows.partners.mT) + self.n, columns.partners.mT], 1)
        weights = torch.cat([ranks.gather(rows.weights.mT), columns.weights.mT], 1)
        nodes = torch.arange(partners.shape[1], device=g.device)[:, None].expand_as(partners)
        edges, diagonal = torch.stack([nodes, partners], 3), torch.cat([ranks.gather(row_shift), shift], 1)
        self.solve_laplacian = factored(edges.flatten(1, 2), weights.flatten(1), diagonal)

    def to_rows(self, v: Tensor) -> Tensor:
        """Multiply v (B, m) by the sparse matrix of extra slopes."""
        return _product(v, self.columns, self.rows)

    def to_columns(self, u: Tensor) -> Tensor:
        """Multiply u (B, n) by the transpose of that matrix."""
        return _product(u, self.rows, self.columns)

    def precondition(self, right: Tensor) -> Tensor:
        """Solve with the graph's approximate Cholesky factor, for a right-hand side (B, m) on the columns alone."""
        return self.solve_laplacian(pad(right, (self.n, 0)))[:, self.n :]


def _product(values: Tensor, senders: Secants, receivers: Secants) -> Tensor:
    """Carry the senders' values along the receivers' links, and then along their own."""
    partners, slopes = receivers
    fetched = (slopes * values.gather(1, partners).view(slopes.shape)).sum(1)
    partners, slopes = senders
    return fetched.scatter_add(1, partners, (slopes * values[:, None]).flatten(1))
