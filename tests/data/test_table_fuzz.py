"""Random tables give the right cloud or a clear error. FDIV_OT_FUZZ_CASES sets how many are tried."""

import os
import random
import re

import torch

from fdiv_ot.data import load_points, table

CASES = int(os.environ.get("FDIV_OT_FUZZ_CASES", "200"))
JUNK = ["", "oops", "NaN", "-inf", "1.2.3", "4x", "--1", "#N/A", "?", "1e999", '"', "1_0", "-"]
LATE_JUNK = ["Total", "#", "%a", "//", "```", "a # b", "1,5", "1d2", "0x10", "\0", "\x1a", "\xa0", "\f", "\ufeff1", "7"]
TITLES = ["Points", "Scan 3 of the north wall", "Größe: mittel", "# 1 2 3", ""]


def random_cloud(rng):
    d, scale = rng.choice([2, 3]), rng.choice([1, 100, 1e5])
    return [[round(rng.uniform(-scale, scale), 4) for _ in range(d)] for _ in range(rng.randint(3, 8))]


def random_table(rng, cloud, damage=None):
    delimiter = rng.choice([",", ", ", ";", "; ", "\t", " ", "   ", "|"])
    mark = "." if "," in delimiter else rng.choice(".,")
    style = rng.choice(["{:.4f}", "{:+.5f}", "{:.10e}", '"{:.4f}"'])
    names = list("xyz"[: len(cloud[0])])
    rows = [[style.format(value).replace(".", mark) for value in point] for point in cloud]
    if damage:
        damage(rng, rng.choice(rows))
    if rng.random() < 0.6:
        for name, cell in rng.sample([("id", "17"), ("note", "wall"), ("when", "2024-01-31")], rng.randint(0, 3)):
            position = rng.randint(0, len(names))
            names.insert(position, name)
            for row in rows:
                row.insert(position, cell)
        rows.insert(0, [rng.choice([name, name.upper(), f'"{name}"']) for name in names])
    lines = [delimiter.join(row) for row in rows]
    for filler in rng.sample(["", "  ", "# a note, 1, 2"], rng.randint(0, 3)):
        lines.insert(rng.randint(0, len(lines)), filler)
    text = rng.choice(["\n", "\r\n", "\r"]).join(rng.sample(TITLES, rng.randint(0, 2)) + lines)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def damage_row(rng, row):
    position = rng.randrange(len(row))
    row[position : position + 1] = rng.choice([[rng.choice(JUNK)], [], [row[position], "7"]])


def read(path, content):
    """The cloud, or None after an error that names the file and a line."""
    path.write_bytes(content)
    try:
        return load_points(path, dtype=torch.float64).tolist()
    except ValueError as error:
        assert re.match(rf"{re.escape(str(path))}: line \d+", str(error)), content
        return None


def test_untidy_tables_give_the_right_cloud(tmp_path):
    for rng in map(random.Random, range(CASES)):
        cloud = random_cloud(rng)
        content = random_table(rng, cloud)
        assert read(tmp_path / "cloud.txt", content) == cloud, content


def test_a_damaged_row_never_gives_a_wrong_cloud(tmp_path):
    for rng in map(random.Random, range(CASES)):
        cloud = random_cloud(rng)
        content = random_table(rng, cloud, damage_row)
        assert read(tmp_path / "cloud.txt", content) in (None, cloud), content


def test_damaged_bytes_give_a_cloud_or_a_clear_error(tmp_path):
    for rng in map(random.Random, range(CASES)):
        content = bytearray(random_table(rng, random_cloud(rng)))
        for _ in range(rng.randint(1, 6)):
            start = rng.randint(0, len(content))
            content[start : start + rng.choice([0, 1, 5, 99])] = rng.choices(b'\0\xff\n\t ",;.#-e01x', k=2)
        cloud = read(tmp_path / "cloud.txt", bytes(content))
        assert cloud is None or (len(cloud[0]) in (2, 3) and torch.tensor(cloud, dtype=float).isfinite().all())


def test_long_tables_are_read_as_they_are_cell_by_cell(tmp_path, monkeypatch):
    """Past its first lines a table goes to NumPy, which must accept only what the cell-by-cell reader would."""
    path, quick = tmp_path / "cloud.txt", []
    for module in (table, table.layout, table.columns):
        monkeypatch.setattr(module, "SAMPLE_LINES", 4)
    for rng in map(random.Random, range(3 * CASES)):
        delimiter, names = rng.choice([",", ", ", ";", "\t", " "]), rng.sample(["x", "y", "n"], 3)[: rng.choice([2, 3])]
        rows = [["wall" if name == "n" else f"{rng.gauss(0, 9):.3f}" for name in names] for _ in range(12)]
        row = rows[rng.choice([8, -1])]
        start = rng.randint(0, len(row))
        row[start : start + rng.randint(0, 1)] = rng.choice([[], [rng.choice(JUNK + LATE_JUNK)]])
        lines = [rng.choice(["", "12", "Title", delimiter.join(names)])] + [delimiter.join(row) for row in rows]
        path.write_bytes(rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(["utf-8-sig", "utf-16"])))
        columns = rng.choice([None, None, [1, 0], [1], [2, 1]])
        if (points := table._read_quickly(path, columns)) is not None:
            assert points.tolist() == table._read_carefully(path, columns).tolist(), lines
            quick.append(points)
    assert len(quick) > CASES / 10
