"""Draw a cloud from a picture of a density."""

import numpy as np

# Standard deviation of the noise that hides the pixel grid: one pixel of a 200 x 200 picture.
JITTER = 0.005


def sample_density(ink: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n points (n, 2) in the unit square, choosing pixels in proportion to their darkness.

    `ink` holds the darkness, as (rows, columns) with the first row at the top.
    """
    rows, columns = np.nonzero(ink)
    mass = ink[rows, columns].astype(np.float64)
    drawn = rng.choice(len(mass), size=n, p=mass / mass.sum())
    x = np.linspace(0, 1, ink.shape[1])[columns[drawn]]
    y = np.linspace(1, 0, ink.shape[0])[rows[drawn]]
    return np.column_stack([x, y]) + rng.normal(scale=JITTER, size=(n, 2))
