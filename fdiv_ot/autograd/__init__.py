"""Derivatives of a solved problem, kept apart from solving it."""
