"""Sheets with a title or notes above their header."""

import warnings

import pytest

import gridlayers as gl
from gridlayers.io.pypsa.formats.folder import open_folder
from gridlayers.io.pypsa.formats.layout import Layout
from tests.io.pypsa_helpers import pypsa

PLAIN = {
    "buses": "name\nx\ny\n",
    "snapshots": "snapshot,objective,stores,generators\nday,1,1,1\nnight,2,2,2\n",
    "generators": "name,bus,p_nom\n1,x,100\n2,y,20\n",
    "loads": "name,bus\ntown,x\n",
    "loads-p_set": ",town\nday,10\nnight,12\n",
    "generators-p_max_pu": "time,1,2\nday,1,1\nnight,1,0\n",
}


@pytest.fixture(scope="module")
def layout():
    return Layout(pypsa.Network())


@pytest.fixture
def parsed(layout, tmp_path):
    """A folder's inputs, and the warnings."""

    def parsed(**changed):
        for stem, text in (PLAIN | changed).items():
            (tmp_path / f"{stem}.csv").write_text(text)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            variables = open_folder(tmp_path, layout).variables
        return {k: v.tolist() for k, (_, v) in variables.items()}, [str(w.message) for w in seen]

    return parsed


@pytest.mark.parametrize("stem", PLAIN)
@pytest.mark.parametrize(
    ("notes", "delimiter", "skipped"),
    [
        ("Our data\n", ",", "line 1 ('Our data')"),
        ("Our data,,\n,,\nin MW,,\n", ",", "line 1 ('Our data'), line 3 ('in MW')"),
        ('\n"Draft, of 2030"\n', ";", "line 2 ('Draft, of 2030')"),
    ],
)
def test_notes_are_skipped_and_named(parsed, stem, notes, delimiter, skipped):
    expected, said = parsed()
    assert not said
    found, said = parsed(**{stem: notes + PLAIN[stem].replace(",", delimiter)})
    assert found == expected
    assert said == [f"{stem}.csv: skipped as a title or notes above the header: {skipped}"]


def test_notes_with_commas_and_attributes_in_them(parsed):
    notes = "Plants, as built, in MW, by us\nName,ours\n"
    for delimiter in ",\t":
        text = notes + PLAIN["generators"].replace(",", delimiter)
        assert parsed(generators=text)[0] == parsed()[0]


def test_data_is_never_taken_for_notes_or_for_a_header(parsed):
    found, said = parsed(buses="id\nx\ny\n")
    assert found["buses_i"] == ["x", "y"] and not said
    numbered = "id,generator,bus\n1,a,x\n0,b,y\n"
    found, said = parsed(generators=numbered, **{"generators-p_max_pu": ",a,b\n0,1,1\n1,1,0\n"})
    assert found["generators_t_p_max_pu"] == [[1, 1], [1, 0]] and not said
    _, said = parsed(generators="1,x,100\nname,bus,p_nom\n2,y,20\n")
    assert not any("skipped" in each for each in said)
    with pytest.raises(gl.GridError, match="line 2: a value has no column name"):
        parsed(generators="name,bus,p_nom\ng,bus,10,5\n")
    with pytest.raises(gl.GridError, match="line 22: a value has no column name"):
        parsed(generators="note\n" * 21 + PLAIN["generators"])


def test_a_workbook_with_titles_gives_the_folders_grid(parsed, tmp_path):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for stem, text in PLAIN.items():
        sheet = book.create_sheet(stem)
        for line in ["Our data", "", *text.splitlines()]:
            sheet.append(line.split(","))
    book.save(tmp_path / "book.xlsx")
    parsed()
    with pytest.warns(gl.GridWarning, match=r"skipped .*line 1 \('Our data'\)"):
        assert gl.read(tmp_path / "book.xlsx").fingerprint == gl.read(tmp_path).fingerprint
