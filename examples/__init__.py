"""Lightning trainers that use the loss. Each runs as `python -m examples.NAME fit --config FILE`."""

from .parts.aliases import keep_importable

keep_importable()
