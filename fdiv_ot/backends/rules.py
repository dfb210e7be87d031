"""The rules of a Newton step, as formulas that the driver shares with kernels that step by themselves.

The figures were tuned for the least work over clouds of many shapes, sizes and dimensions.
"""

from ..formulas import Values, sqrt, where

# A step from an error below STAGE_TOL is trusted unchecked, and divides ε by up to COOLING as well.
STAGE_TOL = 0.45
COOLING = 6.0
# A checked step is cut by CUT until the dual does not fall, and dropped once it is shorter than SHORTEST.
CUT = 0.4
SHORTEST = 1e-5
# Plain steps give way to secant steps after PATIENCE of them at one ε.
PATIENCE = 20
MOST_PRODUCTS = 60
FIRST_CAUTION = 0.1
# The share of its diagonal that the preconditioner keeps at least, since slopes may be rounded to float32.
LEAST_DIAGONAL = 1e-6
# Secant steps follow this many of each row's pairs, however light they are.
LEADERS = 6
# A symmetric problem first moves g towards f, for as long as each step leaves at most this share of the error.
AVERAGING_GAIN = 0.8


def relaxation(step: int) -> float:
    """How far averaging step number `step` goes.

    A length r leaves 1 - r (1 + λ) of each mode of the error, with λ about between 0 and 1. A half removes
    the constant mode, and the other two lengths are Chebyshev's for that range.
    """
    return 0.5 if step == 0 else 0.87 if step % 2 else 0.55


def cooled(epsilon: Values, last: Values) -> Values:
    """The next stage's ε. The last two stages share what is left evenly."""
    nearer = where(epsilon > COOLING * last, sqrt(epsilon * last), last)
    return where(epsilon > COOLING * COOLING * last, epsilon / COOLING, nearer)


def damping(slope: Values, caution: Values, error: Values, lack: Values) -> Values:
    """What a column adds to the Hessian's diagonal, given the plan's mean slope and the mass that it lacks.

    The part in |lack| bounds the step even where the support has come apart, and the part in lack² holds
    back nearly empty columns, whose own slope says nothing.
    """
    short = where(lack > 0, lack, 0.0)
    return slope * (caution * (where(error < 1, error, 1.0) + abs(lack)) + 0.3 * short * short)


def forcing(tol: float, error: Values) -> Values:
    """The share of its residual that a linear solve may leave: a tenth, or more if `tol` needs no better."""
    return _between(0.5 * tol / error, 0.1, 0.5)


def is_ascent(gain: Values, size: Values) -> Values:
    """Whether the dual has not fallen, up to rounding in numbers of that size."""
    return gain >= -1e-14 * size


def next_caution(caution: Values, length: Values, gain: Values, promise: Values) -> Values:
    """Less if the step gained nearly half of what its slope promised, as on a parabola; else more."""
    return _between(where(gain > 0.45 * promise, 0.45 * caution, 2.5 * caution) / (length + SHORTEST), 1e-3, 1e4)


def _between(value: Values, low: float, high: float) -> Values:
    return where(value > low, where(value < high, value, high), low)
