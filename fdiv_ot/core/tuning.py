"""The tuned constants that decide which steps a solve takes on every backend, each with its reason.

The values were chosen for the least work over clouds of many shapes, sizes and dimensions. docs/algorithm.md explains
the method that they belong to. Those that only one backend reads are in that backend's own `tuning.py`.

A kernel's cache key holds the values of the constants that it reads. So an edit here rebuilds those kernels only.
"""

# ---- The stopping test (core/stopping.py, core/residuals.py, solver/criteria.py)

# The estimated effect of the columns' errors must be below COST_TOL of the cost, and COST_TOL_SHARE of `accuracy`.
COST_TOL = 0.01
COST_TOL_SHARE = 0.2
# In a matrix, misplaced mass is charged at this share of the dearest way to correct it. So the test proves that a
# feasible plan costs at most 1 / WORST_MOVE_SHARE times that tolerance more.
WORST_MOVE_SHARE = 0.5
# Where the upper bound decides instead, it may exceed the cost by this many times that tolerance.
CERTIFIED_COST_FACTOR = 4
# This is the default `tol`. A larger one loosens COST_TOL in proportion, but does not let a tail drop more mass.
REFERENCE_TOL = 1e-3
# An outlying column's own mass may be wrong by this share, which keeps its gradient right to a few percent.
OUTLIER_TOL = 0.03
# Where little mass is transported, the error relative to that mass may exceed `tol` by this much.
RELATIVE_ERROR_SLACK = 0.05
# A plan that weighs less than this share of the unit mass is measured as if it weighed that much.
MIN_PLAN_MASS = 1e-6
# A cost counts as at least this share of its sum with the marginal penalties, whose rounding would hide a smaller one.
MIN_COST_SHARE = 1e-10
# A soft column carries no mass if both its mass and its target are below this share of `tol` times its weight.
MASSLESS_SHARE = 0.1
# Costs below this share of the spread count as zero. Where the density's tail is so heavy that the cost falls more
# slowly than ε, as with reverse_chi2, float64 gives out before that, and the second value applies.
COST_ATOL = 1e-12
COST_ATOL_IN_HEAVY_TAILS = 1e-6
# A tail is that heavy if the exponent at the first number, a density, lies below the second.
HEAVY_TAIL = 1e-3, -1e4
# A cost that is too small for that tolerance is solved again to a relative one. If exact transport may really cost
# nothing, the absolute tolerance only shrinks, by this factor.
ATOL_FACTOR = 1e-6
# On a soft side, mass is created or destroyed rather than moved at a cost of more than this many times ρ.
SOFT_COST_CAP = 3.0
# This many times the effect of one rounding in g is not held against a column, up to MAX_ROUNDING of its weight.
ROUNDING_ALLOWANCE = 4
MAX_ROUNDING = 10.0
# These shares of `tol` are left to the mass that is dropped from an exponential tail, and to the transform.
DROPPED_SHARE = 0.02
TRANSFORM_SHARE = 0.02
# The transform is never looser than this, so that it cannot hide one misplaced point in a million.
MAX_TRANSFORM_TOL = 5e-7
# Beside a forbidden pair, every column must get within that tolerance, which the rows' own errors would prevent. So in
# a matrix the rows are solved to this share of it, if exact zeros make that take no more than one further step.
MATRIX_ROOT_SHARE = 1e-4
# Even that error can matter beside a big-M cost or a far outlier. So a descent that is repeated asks for this.
RECOVERY_TRANSFORM_TOL = 1e-14
# A truncated tail may drop this share of the mass that is transported. Where soft marginals leave so little of it that
# more could be lost, the problem is solved again to a lower `tol`.
MAX_DROPPED_OF_PLAN = 0.005
# The same share holds for the cost, as far as this `tol` achieves it. The tail then costs under 1e-10 of ε.
MIN_TAIL_TOL = 1e-10

# ---- Debiased losses (frontend/debias.py)

# The three terms are solved until the estimated errors in their values are below this share of their
# difference. A refinement aims DEBIAS_MARGIN times lower, so that one usually suffices. The margin is wide because
# the estimate can be ten times too low between a few points.
DEBIAS_TOL = 0.05
DEBIAS_MARGIN = 30.0
# A refinement asks for no less than this, which is about what rounding leaves.
MIN_DEBIAS_TOL = 1e-12
# A difference that is still unresolved then gets a warning, unless the terms are right to this share of their size, as
# they are between equal clouds in another order.
DEBIAS_NOISE = 1e-8

# ---- The upper bound, and rounding (frontend/upper_bound.py, assignment/leftover.py)

# A plan is made feasible in a costlier way if the cheaper one adds more than this share to its cost.
ROUNDING_SLACK = 0.02
# That way, for points, is to solve on to these tolerances in turn, in at most POLISH_STEPS steps each.
POLISH_TOLS = 3e-5, 1e-6
POLISH_STEPS = 50

# ---- Stalling (core/control.py)

# A step makes progress if it brings the residual ratio below this share of the best one at the present ε.
PROGRESS = 0.9
# A descent gives up after this many steps in a row without progress, and sooner if its error is below ERROR_FLOOR
# times the tolerance of the c-transform, or if rounding explains it.
MAX_STALLED_STEPS = 150
MAX_STALLED_STEPS_AT_FLOOR = 25
ERROR_FLOOR = 10
MAX_STALLED_STEPS_AT_ROUNDING = 12

# ---- The transform's root finder (core/root_finding.py)

# Newton's method takes 2 to 5 steps. After ROOT_NEWTON_STEPS, every other step bisects, which ends any cycle.
ROOT_NEWTON_STEPS = 7
MAX_ROOT_STEPS = 140
# The tolerance is relative to a row's target mass plus this, so that a soft row that wants no mass counts as solved.
MIN_TARGET = 1e-9

# ---- ε-scaling (core/control.py)

# A step that starts from a relative error below STAGE_TOL also divides ε, by up to EPSILON_FACTOR.
STAGE_TOL = 0.45
EPSILON_FACTOR = 6.0
# Below the target ε, a descent moves by whole powers of this, so where it ends hardly depends on how it got there.
EPSILON_GRID = 3.0
# The target ε is at least this share of the spread, which is far below what float64 resolves as a rule. Only between
# near copies, where g is about 0, does it resolve more, and there `accuracy` may lower ε to the second share.
MIN_EPSILON = 1e-30
MIN_SCALED_EPSILON = 1e-60
# Before the marginals are right, the gap to exact transport is estimated as slackness / (1 + this · error).
GAP_DISCOUNT = 2

# ---- The line search (core/control.py)

# A rejected step is cut to between these shares of its length, and dropped once it is shorter than MIN_STEP_LENGTH.
MIN_BACKTRACK = 0.1
MAX_BACKTRACK = 0.45
MIN_STEP_LENGTH = 1e-7

# ---- The choice of step type (core/control.py)

# Averaging goes on while each step leaves at most this share of the residual ratio.
AVERAGING_RATE = 0.8
# A Newton step is slow if it leaves more than NEWTON_RATE. Secant steps follow a slow one if its linear system was not
# solved, or if it is late: the kth step at one ε should leave a residual ratio of at most (NEWTON_STEPS / k)⁴.
NEWTON_RATE = 0.6
NEWTON_STEPS = 14
# The first averaging steps go half way, which removes the constant mode of the error. Later ones alternate between
# LONG_RELAXATION and that less RELAXATION_SWING, which are Chebyshev's lengths for eigenvalues from 0 to 1.
LONG_RELAXATION = 0.87
RELAXATION_SWING = 0.32

# ---- Levenberg-Marquardt damping (core/control.py, core/newton.py)

# The damping factor starts here, and does so again when the step type changes.
FIRST_DAMPING = 0.1
# On a parabola, a full step has a gain ratio of 1/2. Above GOOD_GAIN the damping shrinks, and otherwise it grows.
GOOD_GAIN = 0.45
DAMPING_DECREASE = 0.45
DAMPING_INCREASE = 2.5
# The factor stays within these limits. Secant curvature holds a step back by itself, so it needs next to no damping.
MIN_NEWTON_DAMPING = 1e-3
MIN_SECANT_DAMPING = 1e-12
MAX_DAMPING = 1e4
# This times the square of a column's deficit is added to a Newton step's damping, to hold back nearly empty columns.
EMPTY_COLUMN_DAMPING = 0.3
# A secant step is also damped like a Newton step at this weight, which counts only after many rejected steps.
SECANT_SLOPE_DAMPING = 1e-5
# This share of the diagonal is always added to it, so that rounding cannot make the system singular.
DIAGONAL_SHIFT = 1e-14

# ---- Conjugate gradients (core/newton.py)

# The forcing term is FORCING_AIM over the residual ratio, since a step need not do better than meet the stopping test.
# It is at most MAX_FORCING, and at least the value for the step type.
FORCING_AIM = 0.5
MAX_FORCING = 0.5
NEWTON_FORCING = 0.1
SECANT_FORCING = 0.2
# A system that needs more iterations than this is left unsolved, which hands the descent over to secant steps.
MAX_CG_ITERATIONS = 60

# ---- Secant curvature on nearly active pairs (core/links.py, core/control.py)

# Each point is linked to this many nearly active pairs, each of which is expected to take half the mass of the last,
# and to this many active pairs drawn at random for the preconditioner. The kernels are written for three of each.
SECANT_LINKS = 3
SAMPLED_LINKS = 3
# A pair is nearly active if its slope is below this share of the slope at which it would carry a whole point.
INACTIVE_SLOPE = 0.5
# A link adds no curvature unless it is expected to take this share of its present density or more.
MIN_EXPECTED_SHARE = 1e-3
# A column's first link is expected to take these shares of its deficit, or of its surplus. An empty column's links
# then add up to about one point, so that it lands just on them.
DEFICIT_DEMAND = 0.5
SURPLUS_DEMAND = 0.2
# Every link is also expected to pass on these multiples of the relative error, of the mean squared error, and of the
# damping factor. Where a few columns hold most of the error, whole points must pass along the links around them.
ERROR_DEMAND = 0.2
SQUARED_ERROR_DEMAND = 3
DAMPING_DEMAND = 0.1
# A gain ratio near 1 shows that a step met little of the curvature that the links foresaw, as when many rows tie.
# The demands are then scaled down: strongly above the first gain, mildly above the second, and up below GOOD_GAIN.
LINEAR_GAIN, STRONG_SECANT_DECREASE = 0.85, 0.25
HIGH_GAIN, MILD_SECANT_DECREASE = 0.65, 0.6
SECANT_INCREASE = 4.0
MIN_SECANT_SCALE = 1e-6

# ---- Partial transport (core/partial.py)

# An empty capped column takes this much of the error in the plan's mass, beside a full one. It matters only if all are
# empty, so it is small enough to charge far outliers next to nothing otherwise.
EMPTY_COLUMN_SHARE = 1e-6
# A capped column is damped in proportion to its mass, but at least by this share, which bounds a step of the price.
MIN_DAMPED_SHARE = 0.01

# ---- Scales and outliers (geometry/)

# Points are winsorised at this many times their mean distance from the centre. That shortens the mean, so it is
# repeated, up to WINSOR_ROUNDS times, while any point lies further out than WINSOR_LEEWAY times the limit.
WINSOR_LIMIT = 4.0
WINSOR_LEEWAY = 1.01
WINSOR_ROUNDS = 8
# A point is an outlier from this many times the mean distance on.
OUTLIER_DISTANCE = 3.0
# A column with less than this share of the typical weight is light: its own mass is not tested if it is an outlier.
LIGHT_WEIGHT = 1e-4
# The size of the costs is added to their spread at this weight, for costs that have no spread.
SIZE_WEIGHT = 1e-6
# In more than twice this many dimensions, the spread is measured along this many of the columns, to save time.
# It must be a multiple of eight, the width of the Numba kernels' vectors.
SAMPLED_COLUMNS = 32
# Big-M costs lie within a factor BIG_M_RANGE of each other, and BIG_M_GAP times above every lower cost.
# They are sought in a sample of BIG_M_SAMPLE costs.
BIG_M_RANGE = 4.0
BIG_M_GAP = 300.0
BIG_M_SAMPLE = 1024
# The costs tie if this share of that sample, and at least MIN_TIES of it, repeat another. A symmetric matrix, which
# repeats up to half of its costs, does not.
TIED_SHARE = 0.7
MIN_TIES = 32
# Up to this dimension, bounding boxes prune well, so points are sorted and costs are summed coordinate by coordinate.
LOW_DIMENSION = 6
# Clouds up to this size are not worth sorting.
UNSORTED_POINTS = 32
# Beyond this many points on a side, the set-up is so small a part of a solve that fusing it gains nothing.
MAX_FUSED_POINTS = 2**14
# In many dimensions a fused solve takes costs from differences, where a matrix product is quicker. So it takes items
# of up to this many pairs times (dimensions + SCREENING_PAIR_WORK). A dense plan's gradients count so many times more.
MAX_FUSED_WORK = 2**27
DENSE_FUSED_DISCOUNT = 8

# ---- The default ε and the first ε (solver/epsilon.py, geometry/point_scales.py)

# The default ε aims at a plan that lies on one pair in CONCENTRATION. If the divergence has exact zeros, it aims at
# about ROW_ENTRIES entries in a row where that is sparser.
CONCENTRATION = 12.0
ROW_ENTRIES = 8.0
# With a distance as the cost, in few dimensions, so many plans tie that a lower ε adds steps and removes few entries.
TIED_ROW_ENTRIES = 64.0
# In very many dimensions, the costs of a row's entries span this share of the spread.
NEAREST_SPAN = 0.3
# On a line they span far less, but no less than this share of the highest cost, so that float64 tells them apart.
MIN_SPAN = 1e-12
# ε-scaling starts where the plan lies on one pair in FIRST_CONCENTRATION. Points that fill many dimensions have few
# near ties, so with exact zeros their dimension takes its place, up to MAX_FIRST_CONCENTRATION.
FIRST_CONCENTRATION = 3.0
MAX_FIRST_CONCENTRATION = 30.0

# ---- Multiscale (geometry/coarsening.py, solver/multiscale.py, solver/criteria.py)

# Each level merges runs of this many neighbours, on every side with more than COARSEST_POINTS points. In more than
# LOW_DIMENSION dimensions, sorting and merging pay only above COARSEST_FEATURES points.
COARSENING = 4
COARSEST_POINTS = 200
COARSEST_FEATURES = 1500
# The mean of a run that is WIDE_RUN times as wide as the median stands for none of its points. Such runs stay
# unmerged, up to MAX_UNMERGED of all.
WIDE_RUN = 4.0
MAX_UNMERGED = 0.08
# The first coarse level is solved to COARSE_TOL. Above COARSE_TOL_POINTS points it is solved more tightly, because a
# smooth error takes far more CG iterations to remove on the finer level.
COARSE_TOL = 0.02
COARSE_TOL_POINTS = 1000
# Coarser levels cost little, so each may leave only this share of the error of the next finer one.
COARSER_TOL_FACTOR = 0.4
# Under a divergence with a pole, prolongation spoils more than a tight solve gains, so coarse levels stop here.
COARSE_TOL_WITH_POLE = 0.1
# A coarse level lowers ε only until a row's heaviest pair holds this share of its mass.
COARSE_PEAK_SHARE = 0.3
# Tight clusters make dense blocks at the default ε. So a coarse level goes on lowering ε until its plan has at most
# this many entries for each point, which leaves about four times as many to the finer level.
COARSE_ENTRIES = 6
# A prolongation is repeated, up to PROLONGATIONS times in all, without the rows that it asks for OVERLOAD times
# their mass.
OVERLOAD = 1.75
PROLONGATIONS = 3
# A soft point wants next to no mass once its potential is this many times ρ. Any higher, it would only wait at the
# edge of the plan, and take a whole row after the next step.
VANISHING_POTENTIAL = 15.0
# A symmetric problem gets a coarse level only if its rows hold at least this many entries, so that the level resolves
# the plan.
SYMMETRIC_ROW_ENTRIES = 60

# ---- Starts (solver/starts.py, solver/presolve.py, solver/warm.py, solver/replication.py)

# A warm start is given up if its marginal error is above WARM_ERROR, or after WARM_STEPS steps.
WARM_ERROR = 0.7
WARM_STEPS = 25
# Clouds that have moved by more than this share of their radius are solved sooner without a warm start.
MAX_MOVEMENT = 0.2
# A warm start repeats the last change in g, times a factor within these limits, as far as x keeps its direction.
EXTRAPOLATION = -1, 2
# A direct solve that has not converged after this many steps is made again, with presolves and coarse levels.
DIRECT_STEPS = 250
# If a column has less than NEGLIGIBLE_WEIGHT times the typical weight, the light columns are left out at first,
# the lightest first, up to NEGLIGIBLE_SHARE of `tol` in all.
NEGLIGIBLE_WEIGHT = 1e-5
NEGLIGIBLE_SHARE = 0.05
# The transposed problem is solved first if the rows are this many times heavier than the columns, or under a
# divergence with a pole, this many times softer.
TRANSPOSE_RATIO = 2
# Every process works on all columns anyway. So sharing the rows saves little, unless there are more than
# SHARED_ROWS_PER_COLUMN for each column, or they hold more than about SHARED_ROW_ENTRIES entries.
SHARED_ROWS_PER_COLUMN = 4
SHARED_ROW_ENTRIES = 256
# Every process solves a coarse level of at most this many rows whole, as exchanging its steps would take longer.
REPLICATED_ROWS = 2**15

# ---- Recovery (solver/recovery.py)

# A descent starts again from g = 0 if the lower bound there is at least this share of the best one.
NEAR_COPY_SHARE = 0.5
# A problem between points starts again from a very large ε only up to this many pairs, since the first plans then hold
# all of them.
MAX_RESTART_PAIRS = 2**25
# Steps add a constant to g that takes digits away. So a restart that stalls within `tol` goes on without that
# constant, for up to this many descents in all.
RECOVERY_DESCENTS = 2
# Where the plan has every pair, the steps of recovery times the pairs stay within this, but there are at least so many
# steps. A hopeless problem would otherwise take a quarter of an hour to warn at 2,000 points.
RECOVERY_PAIRS = 2**30
MIN_RECOVERY_STEPS = 200

# ---- Derivatives (solver/optimum.py)

# The Newton system of a derivative is solved to this share of `tol`, within these limits, and in this many iterations.
DERIVATIVE_TOL_SHARE = 0.1
DERIVATIVE_TOL_LIMITS = 1e-11, 1e-4
DERIVATIVE_CG_ITERATIONS = 400
# A support in several components leaves a constant free in each. This damping, relative to the spread, picks one.
DERIVATIVE_DAMPING = 1e-9

# ---- Whether to screen (frontend/fused_routes.py, backends/numba/screening/)

# A pair counts as its dimension plus SCREENING_PAIR_WORK. An item with less work in all is solved sooner on all pairs.
SCREENING_PAIR_WORK = 100
MIN_SCREENING_WORK = 2**29

# ---- Matrix products as convolutions (geometry/products.py)

# Shorter vectors gain nothing, since writing the result then takes most of the time.
MIN_CONVOLVED_LENGTH = 100
# oneDNN generates code for each new shape, which takes about as long as it saves on so many multiplications.
MIN_CONVOLVED_WORK = 2**26
# A convolution allocates its result and a copy of its filters. Up to this many numbers each (8 MB), the allocator
# reuses their memory. It takes at least so many rows, if there are as many, to pay for that copy.
CONVOLVED_NUMBERS = 2**21
CONVOLVED_ROWS = 512

# ---- Blurred kl by a stored kernel matrix

# A batch may have this many pairs (512 MB in float32). Larger ones go to the general solver, which recomputes them.
MAX_KERNEL_PAIRS = 2**27
# It is formed in blocks of rows with about this many pairs (8 MB), which stay in the cache until they are exponentials.
# A block has at least so many rows, since each one's product reads all of y.
KERNEL_BLOCK_PAIRS = 2**21
MIN_KERNEL_BLOCK_ROWS = 256
# A float32 inner product is taken to be off by this share of the product of its vectors' lengths, which is four
# roundings. The error that this leaves in a pair's mass may use up the second share of `tol`.
EXPONENT_ROUNDING = 2**-22
ROUNDING_SHARE = 0.1
# Exponents are raised to this, since subnormal numbers are slow. While the product of the scalings stays below the
# limit, that adds a mass of at most 1e-7.
LEAST_EXPONENT = -60.0
MAX_SCALINGS = 1e19
# After so many steps the scaling has cost about as much as a whole solve by Newton's method.
MAX_SCALING_STEPS = 80
# The first steps are far from linear, so Anderson acceleration begins after these. It mixes the last ANDERSON_DEPTH
# steps; more save almost none on Gaussian features, clusters or digits. The damping keeps its weights bounded.
PLAIN_SCALING_STEPS = 2
ANDERSON_DEPTH = 5
ANDERSON_DAMPING = 1e-4
