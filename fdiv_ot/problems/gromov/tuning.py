"""The tuned constants of the Gromov-Wasserstein solver."""

# The outer loop usually ends in under ten steps. Shapes with a nearly continuous symmetry drift for some tens.
MAX_STEPS = 200
# An energy counts as zero below this share of the mean squared dissimilarity, where rounding would decide the steps.
ZERO_ENERGY = 1e-12

# ---- The search for a start

# Every start is tried on clouds that are coarsened to at most this many points. Fewer would blur a shape's limbs.
COARSEST_POINTS = 128
# The starts are all signed permutations of so many principal axes, which is 48 in three dimensions.
PERMUTED_AXES = 3
# So many starts go on to the second level, to the third, and so on. The last number holds for all further levels.
SURVIVORS = 8, 3, 1
# A start is dropped for the whole batch once its energy exceeds the best one's by this factor in every item.
HOPELESS_RATIO = 2.0
# Two starts have found the same optimum if their cross-covariances differ by less than this share.
SAME_OPTIMUM = 0.1
# On a coarse level, each start takes at most this many steps, with this bound on the marginal error.
COARSE_STEPS = 4
COARSE_TOL = 5e-3

# ---- Matrices

# A plan with more than this share of all pairs is multiplied as a dense matrix, which is then the quicker.
DENSE_PLAN_SHARE = 0.03
# A matrix is embedded by a few steps of subspace iteration, with spare vectors that speed up its convergence.
EMBEDDING_STEPS = 6
EMBEDDING_VECTORS = 8
# The starts from the embedding and from the product coupling race for this many steps.
RACE_STEPS = 2
