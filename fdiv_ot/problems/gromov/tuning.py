"""The tuned constants of the Gromov-Wasserstein solver."""

import math

# The outer loop usually ends in under ten steps. Shapes with a nearly continuous symmetry drift for some tens.
MAX_STEPS = 200
# An energy counts as zero below this share of the mean squared dissimilarity, where rounding would decide the steps.
ZERO_ENERGY = 1e-12

# ---- The search for a start

# Every start is tried on clouds that are coarsened to at most this many points. Fewer would blur a shape's limbs.
COARSEST_POINTS = 128
# The starts are all signed permutations of so many principal axes, which is 48 in three dimensions.
PERMUTED_AXES = 3
# Each round has its most steps, its `tol` and `accuracy`, and the number of starts that survive it. The first two are
# on the coarsest level, and each later one on the next finer. The last entry holds for all further rounds. A blurred
# plan tells a wrong pose from a right one, but only a sharp one tells a shape from its near mirror image.
ROUNDS = (2, 0.03, math.inf, 8), (2, 0.01, 0.2, 4), (3, 0.01, 0.1, 2), (4, 5e-3, 0.05, 1)
# A start is dropped for the whole batch once its energy exceeds the best one's by this factor in every item.
HOPELESS_RATIO = 2.0
# Two starts have found the same optimum if their cross-covariances differ by less than this share.
SAME_OPTIMUM = 0.1

# ---- Matrices

# A plan with more than this share of all pairs is multiplied as a dense matrix, which is then the quicker.
DENSE_PLAN_SHARE = 0.03
# A matrix is embedded by a few steps of subspace iteration, with spare vectors that speed up its convergence.
EMBEDDING_STEPS = 6
EMBEDDING_VECTORS = 8
# The starts from the embedding and from the product coupling race for this many steps.
RACE_STEPS = 2
