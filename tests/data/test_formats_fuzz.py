"""Random and damaged meshes and scans. FDIV_OT_FUZZ_CASES sets how many are tried, a fifth as many for each file."""

import os
import random
import tracemalloc
import warnings

import numpy as np
import pytest

from tests.data import samples
from tests.data.samples import VERTICES

CASES = int(os.environ.get("FDIV_OT_FUZZ_CASES", "200")) // 5
FILES = {
    **samples.MESHES,
    **samples.CLOUDS,
    "grid.asc": b"ncols 2\nnrows 2\nxllcenter 0\nyllcenter 0\ncellsize 1\n1 2\n3 4\n",
}
JUNK = [b"", b"\0", b"\xff", b"\xff\xff\xff\x7f", b"9" * 11, b"-", b"\n", b" ", b"1", b"nan", b"1e300"]
UNCOUNTED = ("plain.obj",)  # Nothing in it says how long it is.
MOST_BYTES = 2**25


def attempt(load_bytes, name, content, n=None):
    """Return the cloud, or None after an error that gives the file, a cause and a remedy."""
    try:
        return load_bytes(name, content, n)
    except ValueError as error:
        cause, _, remedy = str(error).partition(f"{name}: ")[2].rpartition(". ")
        assert cause and remedy.endswith(".") and "MemoryError" not in cause, (error, content)
        return None


def test_random_meshes_come_back(load_bytes):
    for rng in map(np.random.default_rng, range(CASES // 2)):
        n = rng.integers(6, 12)
        vertices = rng.normal(size=(n, 3)).astype("f4").tolist()
        faces = [rng.permutation(n)[: rng.integers(3, 7)].tolist() for _ in range(rng.integers(1, 4))]
        lists = rng.integers(3, size=n).tolist()
        surface = load_bytes("a.obj", samples.obj(vertices, faces), 20)
        files = [("a.ply", samples.ply(vertices, faces, order=order, lists=lists)) for order in ("<", ">", None)]
        for name, content in [*files, ("a.off", samples.off(vertices, faces))]:
            assert load_bytes(name, content).tolist() == vertices
            assert np.array_equal(load_bytes(name, content, 20), surface)


@pytest.mark.parametrize("name", sorted(FILES.keys() - UNCOUNTED))
def test_a_file_that_is_cut_short_never_gives_other_points(load_bytes, name):
    whole, size = load_bytes(name, FILES[name]), len(FILES[name])
    for end in random.Random(0).sample(range(size), min(size, CASES)):
        cloud = attempt(load_bytes, name, FILES[name][:end])
        assert cloud is None or np.array_equal(cloud, whole), end


@pytest.mark.parametrize("name", [name for name in FILES if name.endswith((".ply", ".off", ".pcd"))])
def test_a_damaged_header_never_gives_other_points(load_bytes, name):
    """A word is lost, doubled or changed. Only a type may turn into another of its size, which nothing can show.

    A .pcd file whose field z has another name is a valid file of 2-D points, and must give exactly those.
    """
    content = FILES[name]
    end = max(content.find(b"end_header"), content.find(b"DATA"), len("OFF\n7 2 0"))
    for rng in map(random.Random, range(CASES)):
        lines = [line.split() for line in content[:end].split(b"\n")]
        words = rng.choice([line for line in lines if line])
        place = rng.randrange(len(words))
        words[place : place + 1] = rng.choice([[], [words[place]] * 2, [rng.choice([b"0", b"5", b"8", b"-1", b"w"])]])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*faces that the header declares")
            cloud = attempt(load_bytes, name, b"\n".join(map(b" ".join, lines)) + content[end:])
        is_flat = any(line[:1] == [b"FIELDS"] and b"z" not in line for line in lines)
        assert cloud is None or cloud.tolist() == [vertex[: 2 if is_flat else 3] for vertex in VERTICES], lines


@pytest.mark.parametrize("name", FILES)
def test_damaged_bytes_give_a_cloud_or_a_clear_error_in_little_memory(load_bytes, name):
    load_bytes(name, FILES[name])  # Imports the reader.
    tracemalloc.start()
    try:
        for rng in map(random.Random, range(CASES)):
            content = bytearray(FILES[name])
            for _ in range(rng.randint(1, 3)):
                start, junk = rng.randrange(len(content) or 1), rng.choice(JUNK)
                content[start : start + rng.choice([0, 1, len(junk), len(junk), 30])] = junk
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*faces that the header declares")
                cloud = attempt(load_bytes, name, content, rng.choice([None, 5]))
            assert cloud is None or np.isfinite(cloud).all(), content
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, content
    finally:
        tracemalloc.stop()
