"""What the solver does, as formulas. Every backend binds this one source to its own operations."""
