"""Tables as people and spreadsheets save them."""

import pytest

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.tables import format_table, read_table
from bids_hmri.dataset.columns.reading import typed_column


def read(path, content):
    path.write_bytes(content)
    rows = read_table(path, "participant_id").rows
    return [
        typed_column(path, name, {row["participant_id"]: row[name] for row in rows}).values
        for name in ("age", "sex")
    ]


@pytest.mark.parametrize(
    "content",
    [
        b"participant_id\tage\tsex\n1\t25.5\tM\n2\tn/a\tF\n3\t40\tM\n",
        b"\xef\xbb\xbfparticipant_id,age,sex\r\n3, 40 ,m\r\n,,\r\n\r\n2,,F\r\n1,25.5,M",
        b'My study\nsep=;\n"participant_id";"age";"sex";\n1;25,5;M;\n2;NA;F;\n3;40;M;\n',
        "participant_id\tage\tsex\n1\t25.5\xa0\tM\n2\t\tF\n3\t4e1\tM\n".encode("utf-16"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    assert read(tmp_path / "t.tsv", content) == [{"1": 25.5, "3": 40}, {"1": "M", "2": "F", "3": "M"}]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (b"1;1,250;M\n2;980;F", "thousands separator"),
        (b"1;>89;M\n2;30;F\n3;31;F", ">89"),
        (b"1;25;M;x", "more cells"),
        (b"1;M", "fewer cells"),
        (b"1;25y;M\n2;30y;F\n3;7;F\n4;8;F", "25y"),
    ],
)
def test_doubtful_tables_stop(tmp_path, rows, words):
    with pytest.raises(BadDataError, match=words):
        read(tmp_path / "t.tsv", b"participant_id;age;sex\n" + rows)


def test_written_cells_stay_text_in_a_spreadsheet():
    assert (
        format_table([{"=a": "=1+1", "b": "@x\ty", "c": -1.5, "d": None}])
        == "'=a\tb\tc\td\n'=1+1\t'@x y\t-1.5\tn/a\n"
    )


def table_of(sites, rows):
    lines = [f"{n},{20 + n % 50},{sites[n % len(sites)] if n < 4 else 'n/a'}\n" for n in range(rows)]
    return "participant_id,age,sex\n" + "".join(lines)


@pytest.mark.parametrize("rows", [4, 400])
@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        *((name, ("м", "ж")) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        *((name, ("東京", "大阪")) for name in ("utf-8", "utf-16", "utf-16-le", "utf-32")),
        ("cp1252", ("Zürich", "São Paulo", "Größe", "Århus")),
        ("cp1252", ("Côte d’Or", "5 µl", "Umeå – north")),
    ],
)
def test_every_script_is_read_in_unicode_and_western_ones_in_windows_1252(tmp_path, encoding, sites, rows):
    assert set(read(tmp_path / "t.csv", table_of(sites, rows).encode(encoding))[1].values()) == set(sites)


@pytest.mark.parametrize("rows", [4, 400])
@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        *(
            (name, sites)
            for name in ("cp1251", "koi8-r", "cp866")
            for sites in (("м", "ж"), ("Москва", "Тверь"))
        ),
        *(
            (name, sites)
            for name in ("cp932", "euc-jp")
            for sites in (("男", "女"), ("あり", "なし"), ("男",))
        ),
        ("cp1250", ("Łódź", "Kraków")),
    ],
)
def test_another_code_page_is_refused_and_not_read_as_latin(tmp_path, encoding, sites, rows):
    with pytest.raises(BadDataError, match=r"t\.csv.*another encoding.*UTF-8"):
        read(tmp_path / "t.csv", table_of(sites, rows).encode(encoding))


def test_a_file_of_two_encodings_is_refused_and_gives_no_second_level(tmp_path):
    content = "participant_id,age,sex\n1,2,Zürich\n".encode() + "2,3,Zürich".encode("cp1252")
    with pytest.raises(BadDataError, match="another encoding"):
        read(tmp_path / "t.csv", content)
