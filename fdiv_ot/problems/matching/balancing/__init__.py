"""Make the logarithms of a dense plan exact, however far below the error of its marginals they lie."""
