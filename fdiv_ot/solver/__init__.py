"""The solver: generalised Sinkhorn iterations, accelerated by continuation and Newton steps."""
