"""The derivatives of a solved problem. They come from its optimality conditions, not from the solver's steps."""
