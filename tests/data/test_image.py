import numpy as np
import pytest
from PIL import Image

from fdiv_ot.data import load_points

# Black at the top left, a third as much ink at the bottom right.
GREY = np.array([[0, 255, 255], [255, 255, 170]], dtype=np.uint8)


def transparent_palette():
    image = Image.fromarray(np.array([[0, 1, 1], [1, 1, 2]], dtype=np.uint8))
    image.putpalette([0, 0, 0, 0, 0, 0, 170, 170, 170])
    image.info["transparency"] = 1
    return image


IMAGES = {
    "grey.png": Image.fromarray(GREY),
    "colour.bmp": Image.fromarray(GREY).convert("RGB"),
    "deep.png": Image.fromarray(GREY.astype(np.uint16) * 257),
    "deep.tif": Image.fromarray(GREY.astype(np.uint16) * 257),
    "alpha.png": Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])),
    "palette.png": transparent_palette(),
}


@pytest.mark.parametrize("name", IMAGES)
def test_points_follow_the_ink(tmp_path, name):
    IMAGES[name].save(tmp_path / name)
    cloud = load_points(tmp_path / name, 4000).numpy()
    corners = cloud.round()
    assert set(map(tuple, corners)) == {(0, 1), (1, 0)}
    assert corners[:, 0].mean() == pytest.approx(0.25, abs=0.02)
    assert (cloud - corners).std() == pytest.approx(0.005, rel=0.05)


def test_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 3  # Upside down.
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    cloud = load_points(tmp_path / "a.png")
    assert cloud.shape == (1000, 2)
    assert cloud.mean(0).tolist() == pytest.approx([0.75, 0.25], abs=0.05)


@pytest.mark.parametrize(
    ("name", "mode", "size", "message"),
    [
        ("a.png", "RGBA", 4, "white or transparent"),
        ("a.tif", "F", 4, "32-bit pixels"),
        ("a.png", "1", 5001, "limit of 25,000,000 pixels"),
    ],
)
def test_unusable_images(tmp_path, name, mode, size, message):
    Image.new(mode, (size, size)).save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_points(tmp_path / name)
