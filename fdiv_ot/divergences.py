"""The f-divergences: each generator φ with the derived functions that the solver needs."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import torch
from torch import Tensor, xlogy

from .formulas import constant, exp, expm1, log, log1p, minimum, sqrt, where

LOG_2 = math.log(2)


class Divergence(ABC):
    """A strictly convex generator φ with φ(1) = 0. Subclass it to add a divergence, as `Tsallis` does.

    The methods act elementwise on tensors. `p` is a density π_ij / (a_i b_j), and `t` is its exponent,
    the inverse of `density`. With a finite pole, exponents are measured from it, t = φ'(p) - φ'(∞) < 0,
    because large densities sit too close to the pole for floating point to tell them apart otherwise.
    Results at or below the exponent of p = 0 are discarded, so no formula has to clamp.

    Attributes:
        name: What messages call it.
        pole: φ'(∞).
        tail: How the density falls as t → -∞: "zero" when φ'(0) is finite, else "power". Set it to
            "exponential" where that holds. Far pairs are skipped unless it is "power".
        multiplicative: Whether the density is e^t, so that the transform has a closed form.
    """

    name: str = "custom"
    pole: float = math.inf
    multiplicative = False
    _costly = False  # whether `density` takes far longer than `slope`, so that kernels extrapolate it for small moves

    @abstractmethod
    def generator(self, p: Tensor) -> Tensor:
        """Return φ(p), also at p = 0."""

    @abstractmethod
    def exponent(self, p: Tensor) -> Tensor:
        """Return φ'(p), less the pole if that is finite."""

    @abstractmethod
    def density(self, t: Tensor) -> Tensor:
        """Return φ*'(t), the inverse of `exponent`."""

    @abstractmethod
    def slope(self, t: Tensor, p: Tensor) -> Tensor:
        """Return φ*''(t), the derivative of `density`, given p = density(t)."""

    def conjugate(self, t: Tensor, p: Tensor) -> Tensor:
        """Return the convex conjugate φ*, given p = density(t). Override it where there is a cheaper form."""
        return (t + self.origin) * p - self.generator(p)

    @cached_property
    def tail(self) -> str:
        return "zero" if exponent_of(self, 0.0) > -math.inf else "power"

    @property
    def has_pole(self) -> bool:
        return self.pole < math.inf

    @property
    def origin(self) -> float:
        """The value of φ' from which exponents are measured."""
        return self.pole if self.has_pole else 0.0

    @cached_property
    def at_zero(self) -> float:
        """φ(0), the price of an empty pair."""
        return float(self.generator(torch.zeros((), dtype=torch.float64, device="cpu")))

    def __repr__(self) -> str:
        return self.name


class KullbackLeibler(Divergence):
    name, tail, multiplicative = "kl", "exponential", True

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return xlogy(p, p) - p + 1

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return log(p)

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return exp(t)

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return p

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return p - 1


class ReverseKullbackLeibler(Divergence):
    name, pole = "reverse_kl", 1.0

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return p - 1 - log(p)

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return -1 / p

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return -1 / t

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return p * p

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return log(p)


class ChiSquared(Divergence):
    name = "chi2"

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return (p - 1) ** 2

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return 2 * p - 2

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return 1 + 0.5 * t

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return constant(0.5, p)

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return p * p - 1


class ReverseChiSquared(Divergence):
    name, pole = "reverse_chi2", 1.0

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return 1 / p + p - 2

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return -1 / (p * p)

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return 1 / sqrt(-t)

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return 0.5 * p * p * p

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return 2 + 2 * t * p


class SquaredHellinger(Divergence):
    name, pole = "hellinger", 1.0

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return (sqrt(p) - 1) ** 2

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return -1 / sqrt(p)

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return 1 / (t * t)

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return -2 * p * (t * p)

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return -t * p - 1


class JensenShannon(Divergence):
    name, pole, tail, _costly = "js", LOG_2, "exponential", True

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return xlogy(p, p) - (p + 1) * log((p + 1) / 2)

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return -log1p(1 / p)

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return 1 / expm1(-t)

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return p * (1 + p)

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return log1p(p) - LOG_2


def _refine_omega(w: Tensor, y: Tensor) -> Tensor:
    """Improve w by one step of Fritsch's quartic method on w + log w = y, whose root is Wright's ω(y) = W(e^y)."""
    inverse = 1 / (1 + w)
    step = (y - w - log(w)) * inverse
    bend = 1 + step * (2 / 3 - inverse)
    return w + w * step * (1 + 0.5 * step * inverse / bend)


class Jeffreys(Divergence):
    name, _costly = "jeffreys", True

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return (p - 1) * log(p)

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return log(p) - 1 / p + 1

    @staticmethod
    def density(t: Tensor) -> Tensor:
        # The density is 1 / W(e^y). This estimate of Lambert's W is within 8%, so two steps reach float64.
        y = 1 - t
        power = exp(minimum(y, 1.0))
        w = where(y > 1, y - (y - 1) / (0.25 * y + 1.75), power / (1 + 0.65 * power))
        return 1 / _refine_omega(_refine_omega(w, y), y)

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return p * p / (1 + p)

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return p - 1 + log(p)


class Triangular(Divergence):
    name, pole = "triangular", 1.0

    @staticmethod
    def generator(p: Tensor) -> Tensor:
        return (p - 1) ** 2 / (p + 1)

    @staticmethod
    def exponent(p: Tensor) -> Tensor:
        return -4 / ((p + 1) * (p + 1))

    @staticmethod
    def density(t: Tensor) -> Tensor:
        return 2 / sqrt(-t) - 1

    @staticmethod
    def slope(t: Tensor, p: Tensor) -> Tensor:
        return 0.125 * (p + 1) * (p + 1) * (p + 1)

    @staticmethod
    def conjugate(t: Tensor, p: Tensor) -> Tensor:
        return 3 + t * (2 * p + 1)


class Tsallis(Divergence):
    """φ(p) = (p^q - qp + q - 1) / (q - 1) for q > 1: "chi2" at q = 2, nearing "kl" as q falls to 1.

    Like every divergence defined outside the package's eight, it runs on the torch backend.
    """

    def __init__(self, q: float) -> None:
        if not isinstance(q, int | float) or not 1 < q < math.inf:
            raise ValueError(f"q must be a finite number above 1, got {q!r}. For q = 1 use 'kl'.")
        self.q = float(q)
        self.name = f"Tsallis({self.q:g})"

    def generator(self, p: Tensor) -> Tensor:
        return (p**self.q - self.q * p + self.q - 1) / (self.q - 1)

    def exponent(self, p: Tensor) -> Tensor:
        return (p ** (self.q - 1) - 1) * self.q / (self.q - 1)

    def density(self, t: Tensor) -> Tensor:
        return (1 + t * (self.q - 1) / self.q).clamp_min(0) ** (1 / (self.q - 1))

    def slope(self, t: Tensor, p: Tensor) -> Tensor:
        return where(p > 0, p ** (2 - self.q) / self.q, 0.0)


BUILT_IN: dict[str, Divergence] = {
    divergence.name: divergence
    for divergence in (
        ChiSquared(),
        KullbackLeibler(),
        ReverseKullbackLeibler(),
        ReverseChiSquared(),
        SquaredHellinger(),
        JensenShannon(),
        Jeffreys(),
        Triangular(),
    )
}
# These names are used by the code published with the paper.
ALIASES = {"rkl": "reverse_kl", "rchi2": "reverse_chi2", "hellinger2": "hellinger"}


def find_divergence(divergence: str | Divergence) -> Divergence:
    """Return the divergence that the option `divergence` names, or the instance that it already is."""
    if isinstance(divergence, Divergence):
        return divergence
    remedy = f"Use one of {', '.join(BUILT_IN)}, or an instance of a Divergence subclass."
    if not isinstance(divergence, str):
        raise TypeError(f"divergence must be a name or a Divergence, got {divergence!r}. {remedy}")
    name = ALIASES.get(divergence.lower(), divergence.lower())
    if name not in BUILT_IN:
        raise ValueError(f"divergence {divergence!r} is unknown. {remedy}")
    return BUILT_IN[name]


def exponent_of(divergence: Divergence, p: float) -> float:
    """Return the exponent of one density as a number. Results are cached for the built-in divergences."""
    return (_known_exponent if is_built_in(divergence) else _exponent)(divergence, p)


def _exponent(divergence: Divergence, p: float) -> float:
    return float(divergence.exponent(torch.tensor(p, dtype=torch.float64, device="cpu")))


_known_exponent = lru_cache(_exponent)


def is_built_in(divergence: Divergence) -> bool:
    return type(divergence) is type(BUILT_IN.get(divergence.name))
