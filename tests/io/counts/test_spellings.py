"""A table as people really save it reads like the clean one, or says why it cannot."""

import datetime

import networkx as nx
import openpyxl
import pytest

import nx_bridges as nxb

G = nx.empty_graph([123, 7, "Sé"])
CLEAN = "node,step,count\n123,0,1200.5\n7,0,30\n"
COUNTS = {123: 1200.5, 7: 30}


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "counts.csv").write_bytes(text.encode(saved_as))
        (snapshot,) = nxb.read_counts(tmp_path / "counts.csv", G, **options)
        return snapshot.counts

    return read


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " ,\xa0").upper(),
        CLEAN.replace("123", "123.0").replace(",0,", ",0.0,"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        "\n" + CLEAN.replace("\n", "\n,,\n\n"),
        'Zählung, 5" loops; node count\n\n' + CLEAN,
        "sep=;\nNode;Step;Count (veh)\n123;0;1.200,5\n7;0;30\n",
        "node;step;count\n123,0;0;1 200,5\n7;0;30,000\n",
        ',node,step,count,note\n0,123,0,1200.5,"früh,\nnass"\n1,7,0,30\n',
        "node,step,count\n123,0,1200.5\n# second file\nnode,step,count\n7,0,30\n",
    ],
)
def test_csv(read, text, saved_as):
    assert read(text, saved_as) == COUNTS


@pytest.mark.parametrize("blank", ["", " ", "NA", "nan", "#N/A"])
def test_a_blank_count_is_unobserved(read, blank):
    assert read(f"{CLEAN}Sé,0,{blank}\n") == COUNTS


def test_a_code_page_must_be_named_if_an_id_depends_on_it(read):
    with pytest.raises(nxb.InputError, match=r'row 4: .*encoding="cp1252"'):
        read(CLEAN + "Sé,0,1\n", "cp1252")
    assert read(CLEAN + "Sé,0,1\n", "cp850", encoding="cp850")["Sé"] == 1


@pytest.mark.parametrize(
    ("row", "point", "comma"),
    [("7;0;1.234", 1.234, 1234), ("7;0;1,234", 1234, 1.234), ('7,0,"1,234"', 1234, 1.234)],
)
def test_an_ambiguous_number_needs_the_decimal_mark(read, row, point, comma):
    text = f"node,step,count\n{row}\n".replace(",", row[1], 2)
    with pytest.raises(nxb.InputError, match=r"row 2: .*ambiguous.*decimal="):
        read(text)
    assert (read(text, decimal="."), read(text, decimal=",")) == ({7: point}, {7: comma})


def test_commas_between_columns_make_the_point_decimal(read):
    assert read("node,step,count\n7,0,1.234\n") == {7: 1.234}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1200.5", "1200,5"), "row 2: there are more cells than columns"),
        (CLEAN[:-4], "row 3: .*cut short"),
        ('node,step,count,note\n123,0,1,"wet\n7,0,2,dry\n', "row 2: a quote opens"),
        ("", "is empty"),
    ],
)
def test_broken_csv(read, text, message):
    with pytest.raises(nxb.InputError, match=message):
        read(text)


def workbook(folder, merge=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(folder / "counts.xlsx")
    return folder / "counts.xlsx"


HEADER = ["Node ", "STEP", "commodity", "count"]


def test_workbook(tmp_path):
    rows = [["Counts"], [], HEADER, [123.0, 0, "car", "1200,5"], ["7", None, None, 30]]
    path = workbook(tmp_path, "C4:C5", notes=[["By the council"]], counts=rows)
    (snapshot,) = nxb.read_counts(path, G, step=0)
    assert (snapshot.counts, snapshot.commodity) == (COUNTS, "car")


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, am=[HEADER, [7, 0, None, 1]], pm=[HEADER, [7, 0, None, 2]])
    with pytest.raises(nxb.InputError, match="sheet="):
        nxb.read_counts(path, G)
    assert nxb.read_counts(path, G, sheet="pm")[0].counts == {7: 2}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([7, 0, None, "=1+1"], "a formula with no value"),
        ([7, 0, None, datetime.date(2024, 5, 1)], "a date"),
        ([10**16, 0, None, 1], "15 digits"),
    ],
)
def test_cells_that_a_spreadsheet_has_spoiled(tmp_path, row, message):
    with pytest.raises(nxb.InputError, match=f"row 2: .*{message}"):
        nxb.read_counts(workbook(tmp_path, counts=[HEADER, row]), G)
