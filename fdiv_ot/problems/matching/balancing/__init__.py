"""Balance a dense plan until its logarithms are accurate, even for masses far below the error of its marginals."""
