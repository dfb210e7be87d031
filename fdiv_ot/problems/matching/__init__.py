"""The computations behind `nn.FDivMatching`, which states a matching of two sets as a transport problem."""
