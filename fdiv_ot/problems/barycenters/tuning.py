"""The tuned constants of the barycenter solvers."""

# Either loop usually ends in under twenty steps.
MAX_STEPS = 200
# An objective counts as zero below this share of the points' variance, where rounding would decide the steps.
ZERO_OBJECTIVE = 1e-12

# ---- Free support

# A start with more points than its cloud has would repeat some, and those could never part. So they get noise of this
# size, relative to the cloud's radius.
JITTER = 1e-3

# ---- Fixed support

# For two measures the first step is optimal but for the rounding to the support. No other follows if that costs at most
# this share of the objective.
ROUNDING_SHARE = 0.01
# Mass goes to the nearest points of the support, and to others that cost at most this share of the objective more.
# That splits ties evenly, which would otherwise draw stripes on a grid.
TIE_SHARE = 1e-4
