"""The parts of `nn.FDivMatching`."""
