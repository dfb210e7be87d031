"""The seeds of the cases that are known to be hard. None of them gives a wrong answer.

A case at the limit of float64 may pass on one processor and warn on another, so a listed case is allowed to pass.
"""

# These end with a ConvergenceWarning whose remedy works. They count towards the limit on warnings.
HARD = {402767, 403626, 404055, 404922}
# These do so under reverse_chi2, and are expected to. Its cost exceeds exact transport by about √(ε C), big-M costs
# included, so `accuracy` needs an ε at which no float64 potential gives the right marginals. They are counted apart.
BEYOND_FLOAT64 = {
    # matrices
    *(400403, 400467, 400747, 400755, 400899, 401075, 401131, 401451, 401659, 401739, 402283, 402331, 402459),
    *(402475, 402699, 402955, 403099, 403483, 403691, 403779, 403803, 403811, 403947, 403979, 404099, 404131),
    *(404403, 404779, 404819, 404875),
    # light points
    *(139, 401699, 401811, 402147, 402603, 402643, 403531, 403827, 404979),
    # near copies
    *(401091, 402171, 402427, 403723),
    # soft marginals
    *(402267, 402275, 402763, 403491),
}
# These cases of the large suite warn, take more than MOST_WORK, or have no tighter solution to compare with.
LARGE = {90, 101, 474, 531, 566, 672, 768, 772, 934, 949}
# These cases of partial transport, sparse costs and Gromov-Wasserstein warn, with a remedy that works.
MATCHING = {220}
