"""The tuned constants of the Numba backend, each with its reason or with what it trades off.

Those of the method itself, which all backends share, are in `core.tuning`.

Import a constant by its name. A kernel's cache key holds the values of the globals that it reads, so an edit here then
rebuilds those kernels only. An attribute such as `tuning.NAME` would escape the key.
"""

# ---- Threads (runtime/threads.py, runtime/pool.py, passes/layout.py, passes/sums.py)

# Work is counted in SIMD vectors of eight pairs. Up to this much, a second thread costs more than it saves.
MIN_THREADED_WORK = 20_000
# A kernel with more work runs on Python threads, so that the caller is free to take a Ctrl-C.
MIN_INTERRUPTIBLE_WORK = 20_000_000
# The caller then wakes this often, because on Windows only a wait that ends takes a Ctrl-C.
WAKE_SECONDS = 0.2
# An idle worker spins this many times, and then sleeps between polls. Spinning reacts sooner, but occupies a core.
IDLE_SPINS = 4000
IDLE_SLEEP_MICROSECONDS = 50
# A batch with this many items for each core keeps the cores busy, so its items are not cut into parts.
ITEMS_PER_CORE = 2
# Rows differ in their work, so each core gets a few parts of an item. A part must have enough rows to pay for its sums.
PARTS_PER_CORE = 2
MIN_ROWS_PER_PART = 250
# Column sums are cleared and reduced in blocks of 2^SUM_BLOCK_BITS columns. Smaller blocks follow a sparse plan more
# closely, but need more flags. The reduction is shared out in one more piece for every BLOCKS_PER_PIECE blocks.
SUM_BLOCK_BITS = 5
BLOCKS_PER_PIECE = 128

# ---- Estimates of work, which serve only to choose how `threads.run` runs a kernel

# Where the plan has every pair, a pass counts as this many times the work.
DENSE_PLAN_WORK = 4
# A matvec on stored slopes counts as at most MAX_MATVEC_PASSES passes over all pairs, and a linear solve as CG_PASSES.
MAX_MATVEC_PASSES = 0.1
CG_PASSES = 2
# A descent that may make k passes counts as k / FIRST_RUN_DISCOUNT full ones, since it skips pairs and may end early.
# One that is resumed counts as k / RESUMED_RUN_DISCOUNT, times RECOMPUTED_SLOPES_WORK if its slopes are not stored.
FIRST_RUN_DISCOUNT = 6
RESUMED_RUN_DISCOUNT = 3
RECOMPUTED_SLOPES_WORK = 10
# A round of the k-d sort counts as this much work for each point.
SORT_WORK = 20
# Screening's exact costs count as their SIMD vectors over this, since only some of the listed pairs need one.
EXACT_COST_DISCOUNT = 4

# ---- Memory (runtime/arrays.py, passes/layout.py, newton/workspace.py)

# Arrays with fewer elements are not aligned to a cache line, which would take longer than it saves.
MIN_ALIGNED_SIZE = 2048
# The allocator reuses the memory of arrays below about this many elements by itself. Larger ones are recycled.
MIN_RECYCLED_SIZE = 8_000_000
# Down to this tolerance, slopes are stored in float32. Below it, derivatives are wanted to more digits than that has.
MIN_FLOAT32_TOL = 1e-6
# Points in many dimensions keep their cost matrix during a solve, up to this many pairs (256 MB).
MAX_STORED_COSTS = 2**25
# From this share of all pairs on, a plan's gradients take less time by matrix products than pair by pair.
DENSE_GRADIENT_SHARE = 0.4
# Slopes are stored for up to SLOPE_COLUMNS columns over all groups of rows (450 MB), plus SLOPE_COLUMNS_PER_GROUP for
# each group. Capacity that is never written takes no memory. Beyond it, every matvec computes the slopes again.
SLOPE_COLUMNS = 12_500_000
SLOPE_COLUMNS_PER_GROUP = 384
# With exact zeros, finding a pair again costs far more than its product, so a group gets this many times as much.
SPARSE_SLOPE_FACTOR = 4
# The shortlists hold this many columns for each group, on average. A group whose list does not fit prunes again.
SHORTLIST_CAPACITY = 1024

# ---- Pruning columns (passes/traversal.py, passes/boxes.py)

# Columns are chosen before a row's largest exponent z is known, for an estimate of it plus a margin times |z| + 1.
# The estimate is the group's highest, or the row's own if that gives less. A wider margin keeps more columns, and a
# narrower one makes more groups try again.
GROUP_Z_MARGIN = 0.3
ROW_Z_MARGIN = 1.5
# In the search for links, the estimate comes from the previous group, and is at least this share of that one's bound.
# It trades the same two costs.
Z_BOUND_DECAY = 0.7
# A shortlist with fewer columns may have no nearly active pair, so the search for links does not use it.
MIN_SHORTLIST = 12
# Each box holds 2^BRANCH_BITS of the next smaller ones. Fewer make more boxes, and more make longer lists to filter.
BRANCH_BITS = 2
# Each box is pruned for this many times the z of the next smaller one. That keeps more columns in it, but spares
# pruning it again when a later group has a higher z.
BOX_Z_GROWTH = 1.4
# One update of a density by the midpoint rule may use up this share of the transform's tolerance.
MIDPOINT_TOL_SHARE = 0.1

# ---- The descent (newton/)

# The kernel first returns to Python after this many passes, to let in a Ctrl-C. The limit then doubles each time.
FIRST_PASS_LIMIT = 30
# A step from a residual ratio below this is likely the last, so its transform computes the gradients too. A higher
# value wastes that work more often, and a lower one more often needs an extra pass at the end.
LIKELY_LAST_RATIO = 15
# The preconditioner's graph is eliminated in regions of 2^REGION_BITS nodes, which stay in a core's cache.
REGION_BITS = 12

# ---- The approximate Cholesky factor of the links' graph (backends/numba/newton/)

# A secant link is weak below this many times the weight of a sampled link of its point. Leaving out more of the links
# makes the factor cheaper, and a poorer preconditioner.
WEAK_LINK = 3.0
# The factor may have this many entries for each edge of the graph. Running out of them costs only CG iterations.
FACTOR_ENTRIES_PER_EDGE = 6
# Among listed pairs, a node with more neighbours than this is not eliminated. Such stars arise in graphs without
# geometry, where they would take most of the time, and where the diagonal serves as well.
MAX_STAR = 24
# Nodes are eliminated in the order of their degrees. The counting sort tells this many degrees apart.
SORTED_DEGREES = 256
# An edge moves at most this far when a node's edges are sorted. Nodes with many edges come late and have even weights.
MAX_SORT_DISTANCE = 12

# ---- Sorting points (ordering.py)

# Runs of this many points are left in any order, since they are what a coarse level merges.
SMALLEST_RUN = 4
# Runs of this many points fit in a core's cache, so one thread sorts each of them to the end.
CACHED_RUN = 2**14
# Points with more coordinates are sorted by their projection on this many axes, which is quicker but less exact.
MAX_SORT_AXES = 32

# ---- Screening (screening/)

# A row may list FIRST_ROW_CAPACITY pairs at first, or TAIL_CAPACITY_FACTOR times that with an exponential tail. Later
# it may list CAPACITY_PER_ENTRY times its entries if that is more, and CAPACITY_GROWTH times as many whenever its list
# proves too short. Longer lists need fewer rounds, but make every step slower.
FIRST_ROW_CAPACITY = 48
TAIL_CAPACITY_FACTOR = 4
CAPACITY_PER_ENTRY = 4
CAPACITY_GROWTH = 4
# So that no column is left without pairs, the rows are cut into ROW_RANGES ranges, each range is dealt out to
# ROW_SETS_PER_RANGE sets, and every column lists its best row in each set.
ROW_RANGES = 3
ROW_SETS_PER_RANGE = 4
# Costs are exact for the pairs in the plan, and for those that miss it by this share of their row's range of profits.
EXACT_COST_MARGIN = 0.25
# The pairs are selected again after this many steps. More steps save selections, but follow an outdated set for longer.
STEPS_PER_ROUND = 12
# The proximal term credits a column with all its mass once it has risen by the trust radius. That is measured in the
# rise at which unlisted pairs begin to matter, and starts at FIRST_TRUST_RADIUS.
FIRST_TRUST_RADIUS = 5.0
# After each round, the radius is multiplied by TRUST_GROWTH / ratio^TRUST_POWER, but by no less than MIN_TRUST_FACTOR.
# The ratio, at least 1, is the error on the new pairs over the error on the old ones plus TRUST_ERROR_SLACK.
TRUST_GROWTH = 20.0
TRUST_POWER = 3
MIN_TRUST_FACTOR = 0.1
TRUST_ERROR_SLACK = 0.01
# A descent that only starts another one ends below this error, without a proof that it has missed no pair.
COARSE_SCREENING_ERROR = 0.05
# Screening is abandoned after this many rounds, or once the lists may hold more than MAX_LISTED_SHARE of all pairs, or
# MAX_ADDED_PAIRS more than at first. Its steps are then discarded if they left an error above MAX_KEPT_ERROR.
MAX_SCREENING_ROUNDS = 25
MAX_LISTED_SHARE = 0.25
MAX_ADDED_PAIRS = 2**24
MAX_KEPT_ERROR = 0.5
# A row is blurred if the rounding in its bounds may exceed MAX_BOUND_ERROR of the range of its listed profits. With
# more than MAX_BLURRED_SHARE of such rows, the bounds are computed in float64 in place of float32.
MAX_BOUND_ERROR = 0.2
MAX_BLURRED_SHARE = 0.01
# The lower bounds on the costs are kept up to this many pairs (128 MB), and otherwise computed again in each round.
MAX_STORED_BOUNDS = 2**25
# They then come in blocks within all three of these limits. Taller blocks make the matrix product more efficient, and
# shorter ones are more likely to be still in the cache when they are read.
BOUND_BLOCK_ROWS = 256
BOUND_BLOCK_ROWS_PER_DIMENSION = 2
BOUND_BLOCK_PAIRS = 2**23
# A thread claims this many listed pairs at a time. More need fewer atomic updates, and fewer balance the load better.
PAIRS_PER_CLAIM = 1024
# The same holds for the rows that it scales for the matrix product.
ROWS_PER_CLAIM = 64

# ---- Fused solves

# A descent that takes more passes than this is left to the general code, which can be interrupted and recovers.
MAX_FUSED_PASSES = 1000
# Each thread's arena is kept for the next call if it has at most this many bytes, since fresh pages are slow.
MAX_KEPT_ARENA = 2**26
