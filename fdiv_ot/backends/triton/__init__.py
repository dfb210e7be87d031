"""Fused CUDA kernels. Imported on first use, so that `import fdiv_ot` does not load Triton."""
