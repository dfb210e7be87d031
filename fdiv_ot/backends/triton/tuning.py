"""The tuned constants of the Triton backend, each with its reason. Those of the method itself are in `core.tuning`.

No size here has been timed on a GPU. The shapes were chosen by the instructions and the modelled time of the compiled
kernels, and the comments say what each size trades off. Triton's cache key holds the values of the constants that a
kernel reads, so an edit here rebuilds those kernels.
"""

from typing import NamedTuple

# ---- The shapes that a program works on. Triton needs each to be a power of two.


class Shape(NamedTuple):
    warps: int
    tile: int  # a smaller one has a tighter box; a larger one shares each candidate's loads among more rows
    chunk: int  # the candidates that are visited at once in float32; in float64, half as many fill the registers
    block: int  # a larger one means fewer atomic operations, and fewer parts to share among the programs


# Short lists suit a single warp. It does a row's scalar work once and sums a column without a barrier, and the other
# programs on its multiprocessor fill its waits for memory. Where tiles visit all columns, eight warps share that work.
FOR_SHORT_LISTS = Shape(warps=1, tile=16, chunk=16, block=128)
FOR_ALL_PAIRS = Shape(warps=8, tile=32, chunk=32, block=512)
# A `tl.dot` takes this many coordinates. More would mean fewer iterations, but more padding and more registers.
DOT_AXES = 32
# This many candidates are tested against a box at once. More would mean fewer iterations, and more registers.
BOX_LANES = 128
# The kernels that check and winsorise a cloud load this many points and coordinates at once, with the same trade-off.
# The k-d order looks at no more than CLOUD_AXES axes, so that must be at least LOW_DIMENSION.
CLOUD_LANES = 128
CLOUD_AXES = 8

# ---- Compiler options (compiler.py)

# Loops are not software-pipelined. More stages would hide the latency of loads, and hold more values at once.
NUM_STAGES = 1
# This is the most that NVIDIA allows. Left to itself, ptxas spills a few registers to fit more programs at once.
MAX_REGISTERS = 255
# A multiprocessor's 65,536 registers then hold this many warps.
RESIDENT_WARPS = 8

# ---- Launches (backend.py, workspace.py, descent.py, fused.py)

# Up to this many points on a side, a problem is first tried without the set-up that would wait for the device.
DIRECT_POINTS = 4096
# A fused solve takes a batch of up to this many points. Larger ones are solved in chunks, which bounds their memory.
MAX_FUSED_NODES = 2**20
# It coarsens a side while that has more points than this. A further level would add more phases than it saves pairs.
COARSEST_FUSED_POINTS = 128
# A launch pauses after about so many visits of a pair for each warp, or so many passes and CG iterations. That costs a
# wait, but lets in a Ctrl-C and satisfies a display's watchdog. Either is about 0.3 s of modelled time.
VISITS_PER_WARP = 2**28
PASSES_PER_LAUNCH = 2**15
# There, a visit in float64 counts so many times, and any visit counts once more for so many coordinates.
FLOAT64_VISITS = 4
AXES_PER_VISIT = 8
# An idle program leaves after so many polls, of about 0.2 µs each. If others are just slow, they finish without it. If
# a part was lost, the kernel ends early and the host reports a failure, where it would otherwise hang.
MAX_POLLS = 2**24

# ---- Candidate lists (boxes.py, workspace.py)

# The lists share MAX_CANDIDATES places, which is 1 GB, but each has at least MIN_LIST_CAPACITY. A tile whose list
# would be longer visits the whole other side, so these trade memory against visits. The supertiles' lists share as
# many places, of half the size.
MAX_CANDIDATES = 2**27
MIN_LIST_CAPACITY = 512
# A supertile has about √(number of tiles) tiles, but fewer if less than this share of the programs would have one.
MIN_BUSY_SHARE = 0.5
# Lists are made for this many times the last span, so that few tiles need a second try. More would lengthen them.
SPAN_MARGIN = 1.3
# Links need candidates that are not in the plan. So their lists reach the best node of each of this many disjoint sets.
MIN_LINK_CANDIDATES = 8
# Boxes are enlarged by this factor, and the test of a candidate is relaxed by this share of the profits in it, so that
# rounding cannot drop a pair that is in the plan.
BOX_INFLATION = 1.000001
BOX_TEST_SLACK = 1e-14
FLOAT32_BOX_TEST_SLACK = 4 * 2.0**-24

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

# The preconditioner also moves runs of SHORT_RUN and of LONG_RUN neighbouring columns as one, which the smooth part of
# the error needs. A run of k columns moves about RUN_GAIN √k times as easily as its diagonal says. Both divide a block.
SHORT_RUN = 16
LONG_RUN = 128
RUN_GAIN = 0.3
# A secant step has no Cholesky factor here, so it may take more iterations than MAX_CG_ITERATIONS.
MAX_SECANT_CG_ITERATIONS = 300

# ---- The k-d order (ordering.py)

# Runs of this many points are left in any order, since they are what a coarse level merges.
SMALLEST_RUN = 4
# Without coarse levels, the order need only go down to the tiles.
SMALLEST_TILE = FOR_SHORT_LISTS.tile
# In a cloud that is solved directly, runs this long are cut in four, which saves a sort. The last cuts even out their
# shapes.
QUARTERED_RUN = 256
# One warp finds the sort keys of a run, this many points at a time. Most runs are short, so more would stay idle.
SORT_LANES = 32
# In many dimensions, the principal axes come from about this many points. More would find them better, in a slower SVD.
PROJECTION_SAMPLE = 128

# ---- The self-test (fallback.py)

# The problem is small enough to be quick, but has several items, supertiles and programs, and neither side fills its
# last tile.
SELF_TEST_ITEMS = 2
SELF_TEST_SIZES = 130, 35
# It is posed with this `tol`, so that correct backends agree well within SELF_TEST_RTOL of a result's largest entry.
SELF_TEST_TOL = 1e-9
SELF_TEST_RTOL = 1e-7
# Each of its descents takes this many steps, which must leave at most this share of the marginal error.
SELF_TEST_STEPS = 3
SELF_TEST_ERROR_SHARE = 0.5
