"""Optimal transport regularised by any f-divergence, as a PyTorch loss."""
