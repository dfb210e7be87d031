import re

import pytest
import torch

from fdiv_ot.data import load_points, table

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
