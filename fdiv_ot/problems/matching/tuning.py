"""The tuned constants of the matching layer, each with its reason."""

# ---- The loss and the exact assignment (targets.py, exact.py)

# Where φ(0) is infinite no plan has zeros, so the loss spreads this share of the true plan over all pairs.
LABEL_SMOOTHING = 0.01
# Where the soft assignment may need a forbidden pair, that gets a big-M cost this many spreads above the highest one.
BIG_M_SPREADS = 10

# ---- The quick start for kl (log_assignment.py, balancing/sweeps.py)

# If all scores lie within this many ε of each other, their exponentials are far from underflow. Sinkhorn's sweeps and
# up to QUICK_STEPS Newton steps are then tried before the solver is.
QUICK_SPREAD = 300.0
QUICK_STEPS = 16
# From this tolerance up, those steps keep the pairs in the dtype of the result, which may be float32.
FLOAT32_TOL = 1e-4
# The sweeps run in rounds of these lengths, between which the couples are chosen anew. They end early once a sweep
# changes no row's scaling by more than the share SWEEP_TOL.
SWEEP_ROUNDS = 4, 4, 8, 8, 8
SWEEP_TOL = 1e-4
# The sums are at least this, so that a couple without other pairs causes no division by zero.
MIN_SUM = 1e-150

# ---- Newton's method on the cut equations (balancing/)

# A step's linear system is solved to the first relative tolerance under kl. Other divergences take the second, because
# a loosely solved step would be far off near a pole.
KL_STEP_RTOL = 3e-2
STEP_RTOL = 1e-8
# If the gaps are within `tol`, one last step is still taken, unless they are within this share of it.
LAST_STEP_SHARE = 3e-2
# Under kl, a step only rescales the groups' pairs. They are grouped anew once the shifts add up to MAX_DRIFT, beyond
# which the smallest shares would count. Once the gaps are below FINAL_GAP, the groups must be the right ones, and the
# limit is MAX_FINAL_DRIFT.
MAX_DRIFT = 10.0
MAX_FINAL_DRIFT = 1.0
FINAL_GAP = 0.5
# A gap counts as closed within ROUNDINGS roundings of a number of the size ROUNDINGS + the largest |log flow|.
ROUNDINGS = 16
# A group's net supply is a multiple of 1 / max(n, m), so less than this is rounding.
MIN_SUPPLY = 1e-9
# Below this density, the logarithm of an exponential tail is a straight line to the last digit.
MIN_DENSITY = 1e-100
# No plan is denser than n + m. From this many times that density on, the logarithm goes on as a straight line, which
# lets a step overshoot the pole.
DENSITY_MARGIN = 2.0

# ---- Linear solves (balancing/linear.py, exponents.py)

# Generalised conjugate residuals restart after this many directions, and give up after GCR_CYCLES such cycles.
GCR_DIRECTIONS = 64
GCR_CYCLES = 6
# A dustbin makes up most of a derivative's right-hand side. So the solve goes on to this share of the usual tolerance,
# for the sake of the other points.
DUSTBIN_RTOL_SHARE = 0.05
