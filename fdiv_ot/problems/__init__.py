"""Problems that are built on the linear transport solver, as a layer or as an outer loop around it."""
