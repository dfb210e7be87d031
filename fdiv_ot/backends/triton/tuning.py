"""The tuned constants of the Triton backend, each with its reason. Those of the method itself are in `core.tuning`.

No size here has been timed on a GPU, so the comments say what each one trades off. Triton's cache key holds the values
of the constants that a kernel reads, so an edit here rebuilds those kernels.
"""

# ---- The shapes that a program works on. Triton needs each to be a power of two.

# A smaller tile has a tighter box and so fewer candidates. A larger one shares each candidate's loads among more rows.
TILE = 32
# This many candidates are visited at once in float32, and half as many in float64. More would need more registers.
CHUNK = 32
# A larger block means fewer atomic operations in the work on vectors, and fewer parts to share among the programs.
BLOCK = 512
# A `tl.dot` takes this many coordinates. More would mean fewer iterations, but more padding and more registers.
DOT_AXES = 32
# Points with box bounds are padded to the first of these widths that holds them. Each width is a build of its own.
BOX_WIDTHS = 4, 8
# This many candidates are tested against a box at once. More would mean fewer iterations, and more registers.
BOX_LANES = 256
# The kernels that order and winsorise a cloud load this many points and coordinates at once, with the same trade-off.
# The k-d order looks at no more than CLOUD_AXES axes, so that must be at least LOW_DIMENSION.
CLOUD_LANES = 128
CLOUD_AXES = 8

# ---- Compiler options (compiler.py)

# A thread then has four pairs of a chunk in float32, which its registers can hold.
NUM_WARPS = 8
# Loops are not software-pipelined. More stages would hide the latency of loads, and hold more values at once.
NUM_STAGES = 1
# This is the most that NVIDIA allows. Left to itself, ptxas spills a few registers to fit more programs at once.
MAX_REGISTERS = 255

# ---- Launches (backend.py, workspace.py)

# Up to this many points on a side, a problem is first tried in one descent. That saves the waits for the device that
# coarse levels need, and visits more pairs.
DIRECT_POINTS = 4096
# A launch takes NODE_STEPS_PER_LAUNCH / (n + m) steps, and at least MIN_STEPS_PER_LAUNCH. It then pauses, which costs
# a wait, but lets in a Ctrl-C and satisfies a display's watchdog.
NODE_STEPS_PER_LAUNCH = 2**21
MIN_STEPS_PER_LAUNCH = 16

# ---- Candidate lists (boxes.py, workspace.py)

# The lists share MAX_CANDIDATES places, which is 1 GB, but each has at least MIN_LIST_CAPACITY. A tile whose list
# would be longer visits the whole other side, so these trade memory against visits.
MAX_CANDIDATES = 2**27
MIN_LIST_CAPACITY = 512
# A supertile has about √(number of tiles) tiles, but fewer if less than this share of the programs would have one.
MIN_BUSY_SHARE = 0.25
# Lists are made for this many times the last span, so that few tiles need a second try. More would lengthen them.
SPAN_MARGIN = 1.3
# Links need candidates that are not in the plan. So their lists reach the best node of each of this many disjoint sets.
MIN_LINK_CANDIDATES = 8
# Boxes are enlarged by this factor, and the test of a candidate is relaxed by this share of the profits in it, so that
# rounding cannot drop a pair that is in the plan.
BOX_INFLATION = 1.000001
BOX_TEST_SLACK = 1e-14

# ---- Steps in float32 (transform.py, newton_system.py, decisions.py, links.py)

# The root finder may leave this relative error in a row's mass, since a sum in float32 resolves little more.
FLOAT32_TRANSFORM_TOL = 2e-6
# This takes the place of DIAGONAL_SHIFT. Sums of slopes may be off by four roundings, which the diagonal must outweigh.
FLOAT32_DIAGONAL_SHIFT = 4 * 2.0**-24
# An item changes to float64 after this many stalled steps, or once its marginal error is within FLOAT32_ERROR_MARGIN
# times what rounding explains. Changing sooner costs more steps in float64, and changing later wastes steps.
MAX_FLOAT32_STALLED_STEPS = 10
FLOAT32_ERROR_MARGIN = 1.0
# This is added to a squared distance that is divided by. The guard in `core.links.link_distance` is 0 in float32.
FLOAT32_MIN_SQUARE = 1e-37

# ---- Conjugate gradients (newton_system.py, decisions.py)

# The preconditioner also moves runs of TILE and of LONG_RUN neighbouring columns as one, which the smooth part of the
# error needs. A run of k columns moves about RUN_GAIN √k times as easily as its diagonal says. Both must divide BLOCK.
LONG_RUN = 256
RUN_GAIN = 0.3
# A secant step has no Cholesky factor here, so it may take more iterations than MAX_CG_ITERATIONS.
MAX_SECANT_CG_ITERATIONS = 300

# ---- The k-d order (ordering.py)

# Runs of this many points are left in any order, since they are what a coarse level merges.
SMALLEST_RUN = 4
# Where only tiles are wanted, runs this long are cut in four, which saves a sort. The last cuts even out their shapes.
QUARTERED_RUN = 16 * TILE
# In many dimensions, the principal axes come from about this many points. More would find them better, in a slower SVD.
PROJECTION_SAMPLE = 128

# ---- The self-test (fallback.py)

# The problem is small enough to be quick, but has several supertiles, and neither side fills its last tile.
SELF_TEST_SIZES = 130, 35
# It is posed with this `tol`, so that correct backends agree well within SELF_TEST_RTOL of a result's largest entry.
SELF_TEST_TOL = 1e-9
SELF_TEST_RTOL = 1e-7
# Its descent takes this many steps, which must leave at most this share of the marginal error.
SELF_TEST_STEPS = 3
SELF_TEST_ERROR_SHARE = 0.5
