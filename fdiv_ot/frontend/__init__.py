"""The front end checks the user's inputs, hands them to the solver as a flat float64 batch, and shapes the results."""
