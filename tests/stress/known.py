"""The seeds of the hard cases among those that `make stress` runs. None of them gives a wrong answer."""

# These end with a ConvergenceWarning whose remedy works. They count towards the limit on warnings.
HARD = set()
# These do so under reverse_chi2, and are expected to. Its cost exceeds exact transport by about √(ε C), big-M costs
# included, so `accuracy` needs an ε at which no float64 potential gives the right marginals. They are counted apart.
BEYOND_FLOAT64 = set()
# These cases of the large suite warn, take more than MOST_WORK, or have no tighter solution to compare with.
LARGE = set()
