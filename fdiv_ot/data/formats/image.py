"""Read a picture as a density: dark pixels hold mass, white and transparent ones none."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fdiv_ot.data.guards import require

MAX_PIXELS = 25_000_000
# Pillow goes by a file's content, and would hand some other formats to external programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP")


def read_ink(path: Path) -> np.ndarray:
    """Return the darkness of each pixel, in [0, 1], after applying the picture's EXIF orientation."""
    pillow, operations = require("PIL.Image", "Pillow"), require("PIL.ImageOps", "Pillow")
    too_large = f"the image is over the limit of {MAX_PIXELS:,} pixels. Scale it down."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # Our limit is lower.
            with pillow.open(path, formats=_FORMATS) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise ValueError(too_large)
                if image.mode in ("I", "F") and image.format != "PNG":
                    raise ValueError("32-bit pixels have no fixed white. Save the image with 8 or 16 bits.")
                ink = _ink(operations.exif_transpose(image))
    except pillow.DecompressionBombError:
        raise ValueError(too_large) from None
    except (OSError, SyntaxError) as error:
        raise ValueError(f"cannot decode the image ({error}). Save it again as PNG.") from error
    if not ink.any():
        raise ValueError("every pixel is white or transparent, so there is no mass. Draw the shape dark.")
    return ink


def _ink(image: Any) -> np.ndarray:
    """Return each pixel's darkness times its opacity, in [0, 1]."""
    if image.mode.startswith("I"):  # Pillow's own conversion would clip 16-bit grey at 255.
        grey = np.asarray(image, dtype=np.float32)
        return (1 - grey / 65535) * (grey != image.info.get("transparency", -1))
    grey, alpha = (np.asarray(band, dtype=np.float32) for band in image.convert("RGBA").convert("LA").split())
    return (1 - grey / 255) * (alpha / 255)
