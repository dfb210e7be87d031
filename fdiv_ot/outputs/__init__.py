"""The way out: from a batch to differentiable values, and to what can be done with a plan."""
