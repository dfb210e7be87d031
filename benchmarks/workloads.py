"""Workloads A to G: the problems, who else solves them, and by how much we aim to lead."""

from collections.abc import Callable
from functools import partial

from . import ours, peers
from .problems import DIVERGENCES, Options, Problem, features, planar_pair, sphere_and_torus
from .race import Peer, Race


def sparse_plan(options: Options) -> list[Race]:
    rivals = [
        Peer("RegOT", peers.regot_quadratic, own_clock_target=20),
        Peer("POT smooth", peers.pot_smooth),
        Peer("POT exact", peers.pot_exact),
    ]
    return [Race(_planar(options, 2000), Problem(*planar_pair(options, 2000), "chi2", 1e-6), rivals)]


def entropic(options: Options, epsilon: float, scaling: float, target: float) -> list[Race]:
    rivals = [
        Peer("OTT-JAX", peers.ott_sinkhorn),
        Peer("POT", peers.pot_sinkhorn),
        Peer("RegOT", peers.regot_entropic),
        Peer("GeomLoss", partial(peers.geomloss, blur=epsilon**0.5, scaling=scaling)),
    ]
    problem = Problem(*planar_pair(options, 2000), "kl", epsilon)
    return [Race(_planar(options, 2000), problem, rivals, target_over_fastest=target)]


def other_divergences(options: Options) -> list[Race]:
    x, y = planar_pair(options, 500)
    baseline = Peer("Paper's loop", partial(ours.paper_loop, cap=options.cap), target=100, capped=True)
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
        Race(title, Problem(x, y, "chi2", 1e-5), [Peer("Chamfer", peers.chamfer, target=1)]),
        Race(title, Problem(x, y, "kl", 2.5e-3), [_default_geomloss(target=10)]),
    ]


def small_batch(options: Options) -> list[Race]:
    x, y = sphere_and_torus(options, 128, batch=64)
    title = "64 × 128 points, sphere to torus"
    rivals = [_default_geomloss(target=3), Peer("Chamfer", peers.chamfer)]
    return [Race(title, Problem(x, y, "chi2", 1e-5), rivals), Race(title, Problem(x, y, "kl", 2.5e-3), rivals)]


def high_dimension(options: Options) -> list[Race]:
    x, y = features(options, 1024, 128)
    title = "1,024 features of dimension 128"
    quadratic = [
        Peer("RegOT", peers.regot_quadratic, target=8),
        Peer("POT smooth", peers.pot_smooth),
        Peer("POT exact", peers.pot_exact),
    ]
    kl = [Peer("POT", peers.pot_sinkhorn, target=2), Peer("OTT-JAX", peers.ott_sinkhorn)]
    return [Race(title, Problem(x, y, "chi2", 1e-4), quadratic), Race(title, Problem(x, y, "kl", 1e-2), kl)]


def _default_geomloss(target: float) -> Peer:
    return Peer("GeomLoss", partial(peers.geomloss, blur=0.05), target=target)


def _planar(options: Options, n: int) -> str:
    return f"{n:,} points, {options.pair} ({options.source})"


WORKLOADS: dict[str, Callable[[Options], list[Race]]] = {
    "A": sparse_plan,
    "B": partial(entropic, epsilon=1e-4, scaling=0.98, target=15),
    "C": partial(entropic, epsilon=2.5e-3, scaling=0.98, target=4),
    "D": other_divergences,
    "E": large_batch,
    "F": small_batch,
    "G": high_dimension,
}
