"""The torch backend, which serves every device, cost and divergence and is the reference for the others."""
