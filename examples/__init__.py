"""Lightning trainers that use the loss. Each runs as `python -m examples.NAME fit --config FILE`."""
