"""Unregularised transport on the host, started from a solution's potentials. Its modules import Numba."""
