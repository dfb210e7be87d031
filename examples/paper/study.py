"""The settings of the paper's experiments, and the point clouds that they run on."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from fdiv_ot import data
from fdiv_ot.divergences import BUILT_IN, find_divergence

# The paper's images are named in the singular.
IMAGE_STEMS = {"crescents": "crescent", "densities": "density", "moons": "moon", "slopes": "slope"}


@dataclass
class Study:
    """The paper's experiments. Run the same command again to resume.

    Args:
        output: The folder for tables and figures.
        images: A folder with NAME_a.png and NAME_b.png for each pair. Without it, pairs are generated.
        pairs: The pairs' names. The τ experiment and the picture of the push use the first.
        sizes: Points per cloud. The push and the τ experiment use the first.
        seeds: One sample of each pair per seed. The push and the τ experiment use the first.
        divergences: The divergences of the ε sweep and the push.
        epsilons: The ε of the sweep.
        tau: The paper's loop stops when no entry of f has moved by this much.
        max_iterations: The sweep stops the paper's loop here at the latest.
        tol: The marginal error at which `solve` stops.
        push_iterations: The push tunes ε until the paper's loop takes this many iterations.
        taus: The τ of the τ experiment.
        tau_epsilons: The divergences of the τ experiment, each with its ε.
        tau_iterations: The τ experiment stops the paper's loop here at the latest.
    """

    output: Path = Path("outputs/paper")
    images: Path | None = None
    pairs: list[str] = field(default_factory=lambda: list(data.PAIRS))
    sizes: list[int] = field(default_factory=lambda: [200])
    seeds: list[int] = field(default_factory=lambda: [0])
    divergences: list[str] = field(default_factory=lambda: list(BUILT_IN))
    epsilons: list[float] = field(default_factory=lambda: [10.0**-power for power in range(1, 9)])
    tau: float = 1e-6
    max_iterations: int = 1000
    tol: float = 1e-3
    push_iterations: int = 200
    taus: list[float] = field(default_factory=lambda: [10.0**-power for power in range(3, 9)])
    tau_epsilons: dict[str, float] = field(default_factory=lambda: {"kl": 1e-4, "chi2": 1e-6})
    tau_iterations: int = 20_000

    def __post_init__(self) -> None:
        for name in ("pairs", "sizes", "seeds", "divergences", "epsilons", "taus", "tau_epsilons"):
            if not getattr(self, name):
                raise ValueError(f"{name} is empty. Give it at least one entry.")
        positive: dict[str, list[float]] = {
            "sizes": list(self.sizes),
            "epsilons": [*self.epsilons, *self.tau_epsilons.values()],
            "tau, taus and tol": [self.tau, *self.taus, self.tol],
            "iteration counts": [self.max_iterations, self.push_iterations, self.tau_iterations],
        }
        for name, values in positive.items():
            if not all(0 < value < math.inf for value in values):
                raise ValueError(f"{name} must be positive and finite, got {values}.")
        self.divergences = [find_divergence(name).name for name in self.divergences]
        self.tau_epsilons = {find_divergence(name).name: value for name, value in self.tau_epsilons.items()}
        for pair in self.pairs:  # report a missing image now, not hours into the run
            self.clouds(pair, 1, min(self.seeds))

    @property
    def source(self) -> str:
        return "generated" if self.images is None else str(self.images.resolve())

    def clouds(self, pair: str, size: int, seed: int) -> tuple[Tensor, Tensor]:
        """Draw a source and a target of `size` points each, in float64."""
        if self.images is None:
            x, y = data.sample_pair(pair, size, seed=seed)
            return x.double(), y.double()
        stem = pair if (self.images / f"{pair}_a.png").exists() else IMAGE_STEMS.get(pair, pair)
        x = data.load_points(self.images / f"{stem}_a.png", size, seed=2 * seed, dtype=torch.float64)
        y = data.load_points(self.images / f"{stem}_b.png", size, seed=2 * seed + 1, dtype=torch.float64)
        return x, y
