"""The `torch.nn` modules: the transport loss, and the matching layer."""
