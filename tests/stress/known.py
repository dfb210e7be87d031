"""The seeds of the cases that are known to be hard. None of them gives a wrong answer."""

# These end with a ConvergenceWarning whose remedy works. They count towards the limit on warnings.
HARD = {101335, 103034, 104037}
# These do so under reverse_chi2, and are expected to. Its cost exceeds exact transport by about √(ε C), big-M costs
# included, so `accuracy` needs an ε at which no float64 potential gives the right marginals. They are counted apart.
BEYOND_FLOAT64 = {
    *(100051, 100363, 102507, 103563),  # big-M costs
    *(100179, 101451, 101731, 102131, 103331, 103875, 104003, 104347, 104395),  # far points
}
# These cases of the large suite warn, take more than MOST_WORK, or have no tighter solution to compare with.
LARGE = {90, 101}
# These cases of partial transport, sparse costs and Gromov-Wasserstein warn, with a remedy that works.
MATCHING = {220}
