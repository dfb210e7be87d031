"""Define the benchmark problems, and the peers that are timed on each."""

from collections.abc import Callable
from functools import partial

import torch

from . import ours, peers, shortcuts
from .kinds import Kinds
from .problems import DIVERGENCES, Clouds, Options, Problem, components, digits, features, planar_pair, sphere_and_torus
from .race import Peer, Race


def sparse_plan(options: Options) -> list[Race]:
    rivals = [
        Peer("RegOT", peers.regot_quadratic),
        Peer("POT smooth", peers.pot_smooth),
        Peer("POT exact", peers.pot_exact),
    ]
    return [Race(_planar(options, 2000), Problem(*planar_pair(options, 2000), "chi2", 1e-6), rivals)]


def entropic(options: Options, epsilon: float, scaling: float) -> list[Race]:
    rivals = [
        Peer("OTT-JAX", peers.ott_sinkhorn),
        Peer("POT", peers.pot_sinkhorn),
        Peer("RegOT", peers.regot_entropic),
        Peer("GeomLoss", partial(peers.geomloss, blur=epsilon**0.5, scaling=scaling)),
    ]
    problem = Problem(*planar_pair(options, 2000), "kl", epsilon)
    return [Race(_planar(options, 2000), problem, rivals)]


def other_divergences(options: Options) -> list[Race]:
    x, y = planar_pair(options, 500)
    baseline = Peer("Paper's loop", partial(ours.paper_loop, cap=options.cap))
    epsilons = {name: 1e-4 if name in ("hellinger", "jeffreys") else 1e-3 for name in DIVERGENCES}
    return [
        Race(_planar(options, 500), Problem(x, y, name, epsilon), [baseline])
        for name, epsilon in epsilons.items()
        if name not in ("chi2", "kl")
    ]


def large_batch(options: Options) -> list[Race]:
    x, y = sphere_and_torus(options, 1024, batch=16)
    title = "16 × 1,024 points, sphere to torus"
    return [
        Race(title, Problem(x, y, "chi2", 1e-5), [Peer("Chamfer", shortcuts.chamfer)]),
        Race(title, Problem(x, y, "kl", 2.5e-3), [_default_geomloss()]),
    ]


def small_batch(options: Options) -> list[Race]:
    x, y = sphere_and_torus(options, 128, batch=64)
    title = "64 × 128 points, sphere to torus"
    rivals = [_default_geomloss(), Peer("Chamfer", shortcuts.chamfer)]
    return [Race(title, Problem(x, y, "chi2", 1e-5), rivals), Race(title, Problem(x, y, "kl", 2.5e-3), rivals)]


def high_dimension(options: Options) -> list[Race]:
    x, y = features(options, 1024, 128)
    title = "1,024 features of dimension 128"
    quadratic = [
        Peer("RegOT", peers.regot_quadratic),
        Peer("POT smooth", peers.pot_smooth),
        Peer("POT exact", peers.pot_exact),
    ]
    kl = [Peer("POT", peers.pot_sinkhorn), Peer("OTT-JAX", peers.ott_sinkhorn)]
    return [Race(title, Problem(x, y, "chi2", 1e-4), quadratic), Race(title, Problem(x, y, "kl", 1e-2), kl)]


def against_chamfer(options: Options) -> list[Race]:
    sizes = ("16 × 1,024 points", 16, 1024), ("One pair of 64 points", 1, 64)
    return [
        Race(
            _surfaces(options),
            Problem(*_drawn(options, n, items), "chi2", None),
            [Peer("Chamfer", shortcuts.tree_chamfer)],
            title=title,
        )
        for title, items, n in sizes
    ]


def images(options: Options) -> list[Race]:
    x, y = digits(options)[:2048].split(1024)
    return [
        Race(
            "1,024 MNIST digits a side",
            Problem(x, y, "chi2", None, cost),
            [Peer("SciPy", shortcuts.scipy_assignment), Peer("lap", shortcuts.lap_assignment)],
            title=f'`cost="{cost}"`',
        )
        for cost in ("half_sqeuclidean", "euclidean")
    ]


def many_features(options: Options) -> list[Race]:
    clouds = "20,000 noisy draws of MNIST's first principal components"
    rivals = [Peer("One pass", shortcuts.row_maxima)]
    return [
        Race(
            clouds,
            Problem(*components(options, 20_000, d), "chi2", None),
            rivals,
            title=f"{d} components",
            has_exact=False,
        )
        for d in (6, 30)
    ]


def divergences(options: Options) -> list[Race]:
    x, y = (side[0] for side in _drawn(options, 5000))
    rivals = [Peer("fdiv_ot's kl", ours.blurred_kl)]
    return [Race(f"{_surfaces(options)}, 5,000 points", Problem(x, y, name, None), rivals) for name in DIVERGENCES[2:]]


def assignments(options: Options) -> list[Race]:
    torch.manual_seed(options.seed)
    exact = [Peer("SciPy", shortcuts.scipy_assignment), Peer("lap", shortcuts.lap_assignment)]
    emd, bsp = Peer("POT exact", shortcuts.pot_assignment), Peer("POT BSP", shortcuts.pot_bsp)
    source = Kinds(options.scans)
    pairs = [
        ("2,000 points of the surfaces", *source.surfaces(2000)[:2], [emd, bsp]),
        ("2,000 colours of two photographs", *source.colours(2000)[:2], [emd]),
        ("512 noise images against digits", torch.randn(512, 784), digits(options)[:512], [emd, *exact]),
        ("100,000 points of the surfaces", *source.surfaces(100_000)[:2], [bsp]),
    ]
    return [
        Race(
            _surfaces(options),
            Problem(x.to(options.device), y.to(options.device), "chi2", None),
            rivals,
            title=title,
            us=ours.permutation,
        )
        for title, x, y, rivals in pairs
    ]


def multiscale(options: Options) -> list[Race]:
    x, y = (side[0] for side in _drawn(options, 20_000))
    few = x[:5000], y[:5000]
    return [
        Race(
            _surfaces(options),
            Problem(x, y, "chi2", None),
            [Peer("POT BSP", shortcuts.pot_bsp)],
            title="20,000 points, defaults",
        ),
        Race(
            _surfaces(options),
            Problem(*few, "kl", 1e-3),
            [Peer("MultiScaleOT", shortcuts.multiscale_sinkhorn)],
            title="5,000 points, kl, ε = 1e-3",
        ),
    ]


def _drawn(options: Options, n: int, items: int = 1) -> Clouds:
    torch.manual_seed(options.seed)
    source = Kinds(options.scans)
    x, y = (torch.stack([source.surface(which, n) for _ in range(items)]).to(options.device) for which in (0, 1))
    return x, y


def _surfaces(options: Options) -> str:
    return "Two scans" if options.scans else "A generated knot and torus"


def _default_geomloss() -> Peer:
    return Peer("GeomLoss", partial(peers.geomloss, blur=0.05))


def _planar(options: Options, n: int) -> str:
    return f"{n:,} points, {options.pair} ({options.source})"


WORKLOADS: dict[str, Callable[[Options], list[Race]]] = {
    "sparse": sparse_plan,
    "sharp-kl": partial(entropic, epsilon=1e-4, scaling=0.98),
    "blurred-kl": partial(entropic, epsilon=2.5e-3, scaling=0.98),
    "loop": other_divergences,
    "large-batch": large_batch,
    "small-batch": small_batch,
    "gaussians": high_dimension,
    "chamfer": against_chamfer,
    "digits": images,
    "features": many_features,
    "divergences": divergences,
    "assignments": assignments,
    "multiscale": multiscale,
}
