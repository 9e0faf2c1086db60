"""Every format, saved in the ordinary ways, gives the same histories or a clear refusal."""

import contextlib
import datetime
import gzip
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from fuzz import fuzz
from numpy.testing import assert_array_equal

import cjax
from cjax import CjaxWarning, DataError, Histories


def content(data):
    covariates = {name: column.tolist() for name, column in data.covariates.items()}
    return data.to_strings(), data.counts.tolist(), data.removed.tolist(), covariates


def random_histories(seed, n=None):
    random = np.random.default_rng(seed)
    n, k = n or int(random.choice([6, 40, 260])), int(random.integers(4, 12))
    codes = [["1"], ["1", "2", "3"], ["A", "B", "E"]][seed % 3]
    cells = random.choice(["0", "0", *codes], (n, k)).astype(object)
    cells[:, 1], cells[0, 0] = codes[0], "0"
    covariates = {"sex": random.choice(["mâle", "female"], n), "mass": random.normal(20, 3, n)}
    return Histories.from_array(cells, random.choice([1, 2, 30, -1], n), covariates)


def rows_of(data, layout):
    cells = [list(history) for history in data.to_strings()]
    counts = (data.counts * np.where(data.removed, -1, 1)).astype(int).astype(str)
    rest = list(
        zip(counts, data.covariates["sex"], map(repr, data.covariates["mass"]), strict=True)
    )
    years = [str(1990 + k) for k in range(data.n_occasions)]
    header = {
        "ch": ["ch", "freq", "sex", "mass"],
        "years": [*years, "freq", "sex", "mass"],
        "esurge": [*["H:"] * len(years), "S:", "$COV:sex", "COV:mass"],
    }[layout]
    packed = [["".join(row)] for row in cells] if layout == "ch" else cells
    return [header, *([*a, *b] for a, b in zip(packed, rest, strict=True))]


@pytest.mark.parametrize("seed", range(90))
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_untidy_text_reads_as_clean(seed, tmp_path):
    data, random = random_histories(seed), np.random.default_rng([seed, 1])

    def pick(*options):
        return options[random.integers(len(options))]

    rows, separator = rows_of(data, pick("ch", "years", "esurge")), pick(",", ";", "\t", " ")
    if separator != "," and pick(True, False):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    rows[0] = [pick(x, x.upper()) if x in ("ch", "freq") else x for x in rows[0]]
    rows[0] = [pick(x, x.lower()) if ":" in x else x for x in rows[0]]
    gap = separator + pick("", "", " ")
    lines = [gap.join(row) + pick("", "", " ") for row in rows]
    empty = pick("", separator * (len(rows[0]) - 1))
    lines.insert(random.integers(len(lines)), empty)
    title = pick([], ["Ringing data, 1990 to 2001"], [f"Our birds{empty}", empty], ["# exported"])
    text = pick("\n", "\r\n", "\r").join([*title, *lines, *pick([], [""], [empty, ""])])
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    (tmp_path / "birds.txt").write_bytes(text.encode(encoding))
    assert content(cjax.read(tmp_path / "birds.txt")) == content(data)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("format", ["inp", "esurge", "csv", "xlsx", "rds", "rda", "gz", "long"])
def test_what_is_written_is_read_back(format, seed, tmp_path):
    data, path = random_histories(seed), tmp_path / "data"
    frame = data.to_frame().reset_index(drop=True).astype({"ch": object, "sex": object})
    if format == "xlsx":
        data = data.with_covariates({"mass": data.covariates["mass"].round(6)})
        workbook(path, Birds=[["Our birds"], [], *rows_of(data, ("ch", "years")[seed % 2])])
    elif format == "rds":
        rdata.write_rds(path, frame)
    elif format == "rda":
        rdata.write_rda(path, {"birds": frame, "notes": "none"})
    elif format == "gz":
        path.write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    elif format == "long":
        data = Histories.from_strings(data.to_strings(), None, data.covariates)
        row, occasion = np.nonzero(data.events)
        states = np.array(data.codes)[data.events[row, occasion] - 1]
        table = data.covariates.iloc[row].assign(ring=row, year=occasion + 1, state=states)
        table.sample(frac=1, random_state=seed).to_csv(path, index=False)
    else:
        data.write(path, format)
    options = {"occasions": data.occasions} if format == "long" else {}
    assert content(cjax.read(path, **options)) == content(data)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_sheets_numbers_and_dates_in_a_workbook(tmp_path):
    path, rows = tmp_path / "a.xlsx", [["ch", "mass"], [1011, 2.5], [11, 3], [110, None]]
    book = workbook(path, Notes=[["Ringed by us"]], Birds=rows)
    with pytest.raises(DataError, match="leading zeros"):
        cjax.read(path)
    for cell in book["Birds"]["A"][1:]:
        cell.number_format = "0000"
    book.save(path)
    assert cjax.read(path).to_strings() == ["1011", "0011", "0110"]
    workbook(path, One=rows, Two=[["ch"], [10**17], [10**17]])
    with pytest.raises(DataError, match=r"One, Two.*sheet="):
        cjax.read(path)
    with pytest.raises(DataError, match="digits are lost"):
        cjax.read(path, sheet="two")
    days = [datetime.datetime(2020, 5, day) for day in (1, 8, 15)]
    workbook(path, Weeks=[["id", *days], ["a", 1, None, 1], ["b", None, 1, None]])
    with pytest.raises(DataError, match="blank='0'"):
        cjax.read(path)
    data = cjax.read(path, blank="0")
    assert (data.to_strings(), data.occasions[1]) == (["101", "010"], "2020-05-08")


def test_one_data_set_in_five_formats(public_file):
    def tally(data):
        frame = data.to_frame()
        sex = frame.iloc[:, 2].astype(str).str[0].str.upper()
        return frame.groupby([frame["ch"], sex])["freq"].sum().to_dict()

    expected = tally(cjax.read(public_file("dipper.inp"), groups={"sex": ["male", "female"]}))
    for name in ("dipper.txt", "dipper.csv", "ed.txt", "dipper.rda"):
        assert tally(cjax.read(public_file(name))) == expected


SIGHTINGS = [("b", (2019, 3, 25), "A"), ("a", (2020, 4, 2), "B"), ("b", (2021, 11, 5), "B")]


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%FT%TZ"],
)
def test_dates_in_any_spelling(spelling):
    rows = [(a, datetime.date(*day).strftime(spelling), state) for a, day, state in SIGHTINGS]
    frame = pd.DataFrame(rows, columns=["Ring", "Date", "State"])
    data = Histories.from_long(frame, period="year")
    assert (data.to_strings(), data.occasions) == (["0B0", "A0B"], (2019, 2020, 2021))
    winters = Histories.from_long(frame, period="07-01", unsampled=[2020])
    assert winters.to_strings() == ["0B.0", "A0.B"]


def test_a_long_table_asks_for_what_it_cannot_know():
    frame = {"id": [1, 1, 1, 2], "year": [2001, 2001, 2004, 2002], "state": list("ABAB")}
    sampled = {"occasions": [2001, 2002, 2004]}
    with pytest.raises(DataError, match=r"no rows for 2003.*unsampled=.*occasions="):
        Histories.from_long(frame)
    with pytest.raises(DataError, match=r"row 2.*'B'.*row 1 has 'A'.*2001.*repeats="):
        Histories.from_long(frame, **sampled)
    assert Histories.from_long(frame, repeats=["B", "A"], **sampled).to_strings() == [
        "B0.A",
        "0B.0",
    ]
    every = Histories.from_long(frame, repeats=["A", "B"], occasions=range(2001, 2005))
    assert every.to_strings() == ["A00A", "0B00"]
    dated = {
        "id": [1, 1, 1],
        "date": ["01/02/2001", "02/01/2001", "03/03/2002"],
        "state": list("ABA"),
    }
    with pytest.raises(DataError, match="day_first="):
        Histories.from_long(dated, period="year", repeats="first")
    for day_first, history in {True: "BA", False: "AA"}.items():
        found = Histories.from_long(dated, period="year", repeats="first", day_first=day_first)
        assert found.to_strings() == [history]


def test_measurements_in_a_long_table():
    frame = {"id": list("aabb"), "year": [1, 3, 2, 3], "sex": ["f", None, "m", "m"]}
    frame |= {"mass": [5, 6, 7, 7.5], "years": [1, 3, 4, 5], "dead": [0, 1, 0, 0]}
    data = Histories.from_long(frame, age="years", removed="dead")
    assert (data.covariates["sex"].tolist(), data.age.tolist()) == (["f", "m"], [1, 4])
    assert data.removed.tolist() == [True, False]
    assert_array_equal(data.time_varying["mass"], [[5, np.nan, 6], [np.nan, 7, 7.5]])


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "data.txt").write_text(text)
        return cjax.read(tmp_path / "data.txt", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,2011,2012,2013/a,1,0,1/b,NA,1,1", {"blank": "0"}),
        ("id,2011,2012,2013/a,TRUE,FALSE,TRUE/b,FALSE,TRUE,true", {"ignore_case": True}),
        ("id,y1,y2,y3/a,Y,N,Y/b,N,Y,Y", {}),
        ("id,year,observed/a,1,1/a,2,0/a,3,1/b,2,1/b,3,1", {}),
        ("id,year,seen/a,1,yes/a,2,no/a,3,yes/b,2,yes/b,3,yes", {}),
    ],
)
def test_ways_to_write_not_seen(text, options, read):
    assert read(text.replace("/", "\n"), **options).to_strings() == ["101", "011"]


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("id,2011,2012,2013/a,1,0,1/b,NA,1,1", CjaxWarning, r"row 2.*blank='0'"),
        ("ch/101/1O1", CjaxWarning, "mistyped 0"),
        ("id,2011,2012,2013*/a,1,0,1/b,0,1,1", CjaxWarning, "looks like an occasion"),
        ("id,year,status/a,1,alive/a,2,dead/b,2,alive", CjaxWarning, "state='status'"),
        ("id,y1,y2,y3/a,1,0,1/b,0,1,1/Total,22,60,78", DataError, "row 3.*total"),
        ("ch,mass/101,12.5/011,?/110,13.1", DataError, "row 2.*holds numbers"),
        ("id,year/a,1/NA,2", DataError, "row 2.*no value"),
    ],
)
def test_likely_mistakes_are_named(text, kind, message, read):
    with pytest.raises(kind, match=message):
        read(text.replace("/", "\n"))


def test_seasons_as_headings_and_numbers_as_ids(read):
    assert read("id,2011/12,2012/13\na,1,0\nb,1,1\n").occasions == (2011, 2012)
    data = read("".join(f"{k} 1 0 {k % 2} {k % 3 % 2}\n" for k in range(100, 350)))
    assert (data.n_occasions, data.ids[0]) == (4, "100")


def test_esurge_tags(read):
    data = read("H: S:f S:m RC: COV:mass\n110 1 2 0 1.5\n011 0 1 -1 2\n")
    assert data.to_frame().to_numpy().tolist() == [
        ["110", 1, "f", 1.5],
        ["110", 2, "m", 1.5],
        ["011", -1, "m", 2],
    ]
    with pytest.raises(DataError, match="'LC:' is not understood"):
        read("H: S: LC:\n110 1 0\n")


def test_letter_case_is_merged_in_words_alone(read):
    with pytest.warns(CjaxWarning, match="ignore_case") as caught:
        data = read("ch,sex,gene\nA0,male,Aa\n0a,Male,aa\nAA,male,AA\n")
    assert (len(caught), data.codes) == (3, ("A", "a"))
    assert data.covariates.nunique().tolist() == [1, 3]
    assert read("ch\nA0\n0a\nAA\n", ignore_case=True).codes == ("A",)


@pytest.mark.parametrize("first", ["1101 Female", "AAAB Female", "1101"])
def test_a_short_first_row_is_not_a_title(first, read):
    with pytest.raises(DataError, match="line 1"):
        read(f"{first}\n" + "1011 Male 3\nAB00 Male 2\n" * 3)


def test_live_dead_pairs_are_found_and_written(public_file, tmp_path):
    with pytest.warns(CjaxWarning, match="live_dead=False"):
        ducks = cjax.read(public_file("brownie.inp"))
    assert cjax.read(public_file("brownie.inp"), live_dead=False).n_occasions == 18
    ducks = ducks[ducks.counts > 0]
    again = cjax.read(ducks.write(tmp_path / "ducks.inp"))
    assert (content(again), again.n_surveys) == (content(ducks), 9)


@pytest.mark.parametrize("format", ["inp", "csv"])
def test_users_text_stays_text(format, tmp_path):
    ids = ["=1+1", "a */ 111 9; /*", "'@x", "<b>x</b>"]
    data = Histories.from_strings(["11"] * 4, None, {"site": ids[::-1]}, ids=ids)
    path = data.write(tmp_path / f"data.{format}")
    again = cjax.read(path)
    assert (list(again.ids), content(again)) == (ids, content(data))
    assert path.read_text().count("*/") == 5 if format == "inp" else "\n'=1+1" in path.read_text()
    with pytest.raises(DataError, match="overwrite=True"):
        data.write(path)


CAPPED = """
import resource, sys, cjax
cjax.read, cjax.CJS
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, -1))
resource.setrlimit(resource.RLIMIT_CPU, (60, -1))
for line in sys.argv[1:]:
    try:
        print(eval(line))
    except (cjax.DataError, cjax.ModelError) as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux to cap memory")
def test_limits_under_a_cap_on_memory_and_time(tmp_path):
    files = {
        "rows.csv": "ch\n" + "11\n" * 10_100_000,
        "long.inp": "1" * 5001 + " 1;",
        "wide.csv": "1,0," * 3_000_000,
        "span.csv": "id,year\na,1\na,9999\n",
        "billion.inp": "11 1000000000;\n10 1;",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", bytes(2**28 + 1))
    many = "cjax.Histories.from_strings(['11'] * 300, None, {x: range(300) for x in 'ab'})"
    expected = {
        "cjax.read('rows.csv')": "10,000,000 rows",
        "cjax.read('long.inp')": "5,000 occasions",
        "cjax.read('wide.csv')": "16,384 columns",
        "cjax.read('span.csv')": "5,000 occasions",
        "cjax.read('big.xlsx')": "when unpacked",
        "cjax.read('billion.inp').n_individuals": "1000000001",
        "cjax.CJS('~' + '(' * 500 + 'x' + ')' * 500)": "30 deep",
        "cjax.CJS('~' + '*'.join(f'x{k}' for k in range(40)))": "terms",
        "cjax.CJS('~ (a + b + c) ** 99')": "terms",
        f"cjax.CJS('~ factor(a):factor(b)').coefficient_names({many})": "50,000 columns",
        f"cjax.CJS('~ poly(a, 1e9)').coefficient_names({many})": "poly",
        "cjax.CJS('~ I(__import__(\"os\"))')": "no function",
        "cjax.CJS('~ I(age.real)')": "not allowed",
    }
    line = [sys.executable, "-c", CAPPED, *expected]
    done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path)
    assert done.stderr == ""
    for found, wanted in zip(done.stdout.splitlines(), expected.values(), strict=True):
        assert wanted in found


def test_damaged_files_give_only_our_errors(tmp_path):
    with warnings.catch_warnings(), contextlib.chdir(tmp_path):
        warnings.simplefilter("ignore", CjaxWarning)
        assert fuzz(range(600)) == []
