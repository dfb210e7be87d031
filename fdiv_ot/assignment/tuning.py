"""The tuned constants of exact and greedy transport, each with its reason."""

# ---- Shortest augmenting paths (paths.py)

# Each row keeps a list of this many candidate columns, so that most searches look at no others.
CANDIDATES = 24
# Each further time that one search reaches a row's floor, it looks at this many times more columns.
WIDENING = 4
# Ranking a column takes about as long as pricing this many, so a wide look becomes a full scan that ranks none.
RANKING_WORK = 32
# Distances that are this close, relative to the numbers that they are made of, differ only by rounding.
TIE_RTOL = 1e-14
# The free columns' potentials are raised after this many full scans for each free column, since raising one takes
# about the time of two.
SCANS_PER_RAISE = 2
# One call of the kernel sends this many rows. Python can be interrupted between calls.
EXACT_ROWS_PER_CALL = 128

# ---- Small dense problems (dense.py)

# Up to this many points on the smaller side, scanning all columns is quicker than setting up candidate lists.
DENSE_POINTS = 256
# One call of the kernel takes items with this many pairs in all. Python can be interrupted between calls.
DENSE_PAIRS_PER_CALL = 2**21

# ---- Greedy transport (greedy.py)

# A row first looks at this many columns, and at GREEDY_WIDENING times more whenever they cannot take its supply.
GREEDY_WIDTH = 4
GREEDY_WIDENING = 2
# One call of the kernel sends this many rows. Python can be interrupted between calls.
GREEDY_ROWS_PER_CALL = 1024

# ---- The search for a row's cheapest columns (cheapest.py, tree.py, host_cost.py)

# A leaf of the tree holds this many columns, which are priced together.
LEAF_COLUMNS = 16
# The tree is refitted once queries have priced every column this many times, which is about ten times a fit's work.
REFIT_PASSES = 256
# Up to this many pairs (128 MB), the costs of points with many dimensions are computed once and stored.
STORED_PAIRS = 2**24

# ---- Leftover mass (leftover.py)

# Up to this much of a total mass of 1 is rounding in the sums, and may stay unsent.
NEGLIGIBLE_MASS = 1e-14
# An entry of that size is dropped, since it may lie on a big-M pair, unless it is more than this share of a point.
NEGLIGIBLE_SHARE = 1e-9
# These shares of a plan are released in turn, and sent anew with the missing mass, until there is a cheap way for it.
RELEASED_SHARES = 0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0
# Noise of this size, relative to the costs, breaks their ties. An optimal plan then has fewer than n + m entries.
JITTER = 1e-9
# An exact plan gets room for this many entries for each point, since an augmentation adds entries as it removes others.
ENTRIES_PER_POINT = 2
