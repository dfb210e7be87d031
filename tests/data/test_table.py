import re
import tracemalloc

import numpy as np
import pytest
import torch

from fdiv_ot.data import load_points, table
from tests.data.samples import rows

CLOUD = [[0.5, -1.25], [1234.5, 2.0]]
CLEAN = "x,y\n0.5,-1.25\n1234.5,2\n"

SAME_CLOUD = {
    "no header": "0.5,-1.25\n1234.5,2",
    "title": "Scan 3 of 12, north wall\n\n" + CLEAN,
    "title without header": "Scan 3 of 12\n0.5 -1.25\n1234.5 2\n",
    "title that starts with a number": "2024 survey\nx y\n0.5 -1.25\n1234.5 2\n",
    "title that names the axes": "x and y\n0.5 -1.25 a\n1234.5 2 b\n",
    "metadata": "Station,7\n" + CLEAN,
    "units": "X (mm) Y (mm)\n0.5 -1.25\n1234.5 2\n",
    "units row": "y,x\nmm,mm\n-1.25,0.5\n2,1234.5\n",
    "decimal commas": "sep=;\nx;y\n0,5;-1,25\n1234,5;2\n",
    "decimal commas and spaces": "0,5 -1,25\n1234,5 2\n",
    "quoted decimal commas": '"0,5","-1,25"\n"1.234,5","2"\n',
    "thousands": 'x,y\n0.5,-1.25\n"1,234.5",2\n',
    "exponents and a typeset minus": "5.0D-01 \N{MINUS SIGN}1.25\n1.2345E3 +2.\n",
    "comments and empty rows": "# made by hand\n0.5,-1.25 # first\n\n,\n// next\n1234.5,2\n% end\n",
    "numpy header": "# y x w\n-1.25 0.5 9\n2 1234.5 9\n",
    "cloudcompare header": "//X,Y,R\n2\n0.5 -1.25 9\n1234.5 2 9\n",
    "extra columns": 'id,Y,note,X,normal_x\n7,-1.25,"a,\nb",0.5,1\n8,2,,1234.5,1\n',
    "prefixed names": "t,pos_x,pos_y\n0,0.5,-1.25\n1,1234.5,2\n",
    "other names": "id,lon,lat,label\n1,0.5,-1.25,0\n2,1234.5,2,1\n",
    "pandas index": ",0,1\n0,0.5,-1.25\n1,1234.5,2\n",
    "labels": "A,0.5,-1.25\nB,1234.5,2\n",
    "padding": " 0.5 ,\t-1.25,\n 1234.5 ,\t2,\n",
    "aligned with tabs": "0.5\t\t-1.25\n1234.5\t2\n",
    "pasted from Markdown": "```csv\n" + CLEAN + "```\n",
    "full-width characters": "０．５,－１．２５\n1234.5,2\n",
    "old line ends": CLEAN.replace("\n", "\r"),
}

REFUSED = [
    ("x,y\n1,2\n3,oops\n", "line 3, column 2: 'oops' is not a number"),
    ("1.x,2\n3,4\n5,6\n", "line 1, column 1: '1.x' is not a number"),
    ("NA,NA\n3,4\n5,6\n", "line 1, column 1: 'NA' is not a number"),
    ("1,2\n#N/A,4\n", "line 2, column 1: '#N/A' is not a number"),
    ("1,2\n1_0,4\n", "line 2, column 1: '1_0' is not a number"),
    ("x,y,z\n1,,3\n", "line 2, column 2: the value is missing"),
    ("1 2\n\n3 nan\n", "line 3, column 2: 'nan' is not finite"),
    ("1 2 3\n4 5 6\n7 8\n", "line 3: found 2 column(s), but line 1 has 3"),
    ("0,1;a;0,2\n0,3;a;7;0,4\n0,5;a;0,6\n", "line 2: found 4 column(s), but line 1 has 3"),
    ('x,y,n\n"1,2,wall\n3,4,a\n5,6,b\n', "line 2: cannot split the row"),
    ("x,y\n0,5,1,5\n", "line 2: found 4 column(s), but line 1 has 2"),
    ('x,y\n1,2\n"3,4\n5,6\n', "line 3: cannot split the row"),
    ("0,5;1\n1.234;2\n", "line 2, column 1: '1.234' and '0,5' (line 1, column 1) have different decimal"),
    ("1,234\t5\n2,500\t6\n", "line 1, column 1: the comma in '1,234' may mark decimals or thousands"),
    ("1,2,3,4\n5,6,7,8\n", "line 1: 4 columns could be coordinates"),
    ("1,.5,.1\n2,.6,.2\n3,.7,.3\n4,.8,.4\n", "line 1: column 1 may be a coordinate or a row number"),
    ("0,1\n0.5,0.1\n", "line 1: 0, 1 may be a point or column numbers"),
    ("x,y,x\n1,2,3\n", "line 1: 2 columns could be x"),
    ("x,y,z_m\n1,2,3\n", "line 1: 'z_m' may or may not be z"),
    ("x,z,t\n1,2,3\n", "line 1: the header does not name both x and y"),
    ("0.5,\n1.5,\n", "line 1: fewer than two columns"),
    ("3\n1 2\n3 4\n", "line 1: 3 is neither a point nor the number of points (2)"),
    ("name,x,y\na,1,2\nTotal,1,2\n", "line 3: this looks like a summary"),
    ("x,y\n", "line 1: no numbers"),
    ("", "line 1: the table is empty"),
    ("1,2\n3,4\n\0", "line 3: found binary data"),
]


@pytest.fixture
def load(tmp_path):
    def load(text, suffix=".csv", encoding="utf-8", **options):
        path = tmp_path / f"cloud{suffix}"
        path.write_bytes(text.encode(encoding))
        return load_points(path, **options).tolist()

    return load


@pytest.mark.parametrize("form", SAME_CLOUD)
def test_every_form_gives_the_clean_cloud(load, form):
    assert load(SAME_CLOUD[form]) == CLOUD


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert load("x,y,größe\r\n0.5,-1.25,é\r\n1234.5,2,ü\r\n", encoding=encoding) == CLOUD


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_errors_name_file_line_and_cause(load, text, message):
    with pytest.raises(ValueError, match=re.escape(f"cloud.csv: {message}")):
        load(text)


def test_semicolons_imply_decimal_commas(load):
    assert load("1,125;2,500\n") == [[1.125, 2.5]]


@pytest.mark.parametrize("text", ["1 2 3 255 0 0\n4 5 6 0 255 0\n", "2\nsalt\nNa 1 2 3\nCl 4 5 6\n"])
def test_xyz_files_start_with_their_coordinates(load, text):
    assert load(text, ".XYZ") == [[1, 2, 3], [4, 5, 6]]


def test_columns_choose_by_name_or_position(load):
    text = "a,b,c,d\n1,2,3,4\n"
    assert load(text, columns=["D", 0]) == [[4, 1]]
    assert load(text, columns=range(4)) == [[1, 2, 3, 4]]
    assert load("1\n2\n", columns=[0]) == [[1], [2]]
    with pytest.raises(ValueError, match="'e'.*names: a, b, c, d"):
        load(text, columns=["e"])
    with pytest.raises(ValueError, match="positions run from 0 to 3"):
        load(text, columns=[4])
    with pytest.raises(ValueError, match="positions run from 0 to 3"):
        load(text, columns=[-1, 0])
    with pytest.raises(TypeError, match="columns must be a list"):
        load(text, columns="ab")


def test_float64_keeps_survey_coordinates(load):
    assert load("5400000.125,1e60\n", dtype=torch.float64) == [[5400000.125, 1e60]]
    with pytest.raises(ValueError, match="too large for float32"):
        load("1,1e60\n")


def test_line_limit(load, monkeypatch):
    monkeypatch.setattr(table, "MAX_LINES", 2)
    with pytest.raises(ValueError, match="limit of 2 lines"):
        load(CLEAN)
    assert len(load("0.5,1\n" * 300)) == 300


POINTS = [[0.5, -1.25, 3], [1234.5, 2, 4]]
DIALECTS = {
    "leica.pts": "2\n0.5 -1.25 3 -1024 9 9 9\n1234.5 2 4 -998 9 9 9\n",
    "two scans.pts": "1\n0.5 -1.25 3 7\n1\n1234.5 2 4 7\n",
    "landmarks.pts": "version: 1\nn_points:  2\n{\n0.5 -1.25 3\n1234.5 2 4\n}\n",
    "cloudcompare.asc": "//X Y Z Intensity\n0.5 -1.25 3 7\n1234.5 2 4 7\n",
    "commas.asc": "0.5,-1.25,3,7\n1234.5,2,4,7\n",
    "a.xyzn": "0.5 -1.25 3 0 0 1\n1234.5 2 4 0 1 0\n",
    "a.xyzrgb": "0.5 -1.25 3 0.1 0.2 1\n1234.5 2 4 0 1 0\n",
    "a.pwn": "0.5 -1.25 3 0 0 1\n1234.5 2 4 0 1 0\n",
    "count and labels.xyz": "2\nNa 0.5 -1.25 3\nCl 1234.5 2 4\n",
    "count and header.xyz": "2\nname z y x\nNa 3 -1.25 0.5\nCl 4 2 1234.5\n",
}
COMMENTS = ["water, 300", "i = 1, E = -76.4", "-76.4", "2", "", "gold cluster of atoms", "1.5, 2.5", "E 1 2 3", 'a="1']


@pytest.mark.parametrize("name", DIALECTS)
def test_formats_that_are_tables(load, name):
    assert load(DIALECTS[name], name[name.index(".") :]) == POINTS


@pytest.mark.parametrize("comment", COMMENTS)
def test_a_molecules_comment_is_free_text(load, comment):
    assert load(f"2\n{comment}\nO 0.5 -1.25 3\nH 1234.5 2 4\n", ".xyz") == POINTS


def test_a_point_too_many_is_no_comment(load):
    with pytest.raises(ValueError, match=r"1 is neither a point nor the number of points \(2\)"):
        load("1\n0.5 1 2 3\n1.5 2 3 4\n", ".xyz")


def test_a_molecule_of_atomic_numbers_needs_columns(load):
    text = "2\nwater, 300\n8 0.5 -1.25 3\n1 1234.5 2.0 4\n"
    with pytest.raises(ValueError, match="column 1 may be a coordinate or an atomic number"):
        load(text, ".xyz")
    assert load(text, ".xyz", columns=[1, 2, 3]) == POINTS


@pytest.mark.parametrize("n", [4, 900])
@pytest.mark.parametrize("rest", ["0.5 0.25", "0.5 0.25 2.5"])
def test_xyz_that_counts_its_rows_is_ambiguous(load, rest, n):
    with pytest.raises(ValueError, match="line 1: column 1 may be a coordinate or a row number"):
        load("".join(f"{row + 1} {rest}\n" for row in range(n)), ".xyz")


def test_xyz_that_only_seems_to_count_its_rows(load):
    grid = [[x, y, 0.5] for y in range(2) for x in range(500)]
    assert load(rows(grid), ".xyz") == grid
    assert load(rows(["C", *point] for point in grid[:5]), ".xyz") == grid[:5]
    assert load(rows([*point, 0, 0, 1] for point in grid[:5]), ".xyzn") == grid[:5]


@pytest.mark.parametrize("repeats", [1, 300])
@pytest.mark.parametrize("header", ["#   POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[]\n", "id x y z track\n", ""])
def test_positions_allow_rows_of_unequal_width(load, header, repeats):
    text = header + "7 0.5 -1.25 3 9 9 9 0.1 1 2 3 4\n8 1234.5 2 4 9 9 9 0.2 1 2\n" * repeats
    assert load(text, ".txt", columns=[1, 2, 3]) == POINTS * repeats
    with pytest.raises(ValueError, match="pass columns as positions"):
        load(text, ".txt")
    with pytest.raises(ValueError, match=r"found 3 column\(s\), but columns needs 4"):
        load(text + "9 1 2\n", ".txt", columns=[1, 2, 3])


def test_positions_keep_a_wordy_first_row_and_refuse_a_header_that_fits_no_row(load):
    assert load("a 1 2 far left\nb 3 4\nc 5 6\n", columns=[1, 2]) == [[1, 2], [3, 4], [5, 6]]
    with pytest.raises(ValueError, match=r"found 4 column\(s\), but line 1 has 2"):
        load("x,y\n0,5,1,5\n2,5,3,5\n", columns=[0, 1])


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("", "{} {} {}\n", "utf-8"),
        ("", "{}\t{}\t{}\n", "utf-8-sig"),
        ("x,y,z\r\n", "{},{},{}\r\n", "utf-16"),
        ('Größe\n"z","note","y","x"\n', "{2},é,{1},{0}\n", "cp1252"),
    ],
)
def test_clean_tables_take_under_twice_the_memory_of_numpy(tmp_path, header, row, encoding):
    points, path = np.random.default_rng(0).random((50_000, 3)), tmp_path / "a.csv"
    path.write_bytes((header + "".join(row.format(*point) for point in points.tolist())).encode(encoding))
    tracemalloc.start()
    cloud = load_points(path, dtype=torch.float64)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.array_equal(cloud, points) and peak < 2 * points.nbytes
