import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cjax
from cjax import DataError, Histories

SEXES = {"groups": {"sex": ["male", "female"]}}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="data.txt", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return cjax.read(tmp_path / name, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("name", "options", "animals", "occasions"),
    [
        ("deerupdatedentree2y.txt", {}, 277, 35),
        ("dipper.inp", SEXES, 294, 7),
        ("dipper.txt", {}, 294, 7),
        ("dipper.csv", {}, 294, 7),
        ("ed.txt", {}, 294, 7),
        ("dipper.rda", {}, 294, 7),
        ("geese.txt", {}, 21_435, 6),
        ("blckduck.inp", {}, 48, 8),
        ("brownie.inp", {}, 15_576, 9),
        ("sealions.rda", {}, 485, 19),
        ("wolf.inp", {}, 160, 35),
        ("geese.inp", {}, 21_435, 6),
        ("allgeese.csv", {}, 21_435, 6),
        ("MSJS.inp", {}, 7_239, 10),
        ("mssurv.inp", {}, 12_022, 4),
        ("MSJS3state.inp", {}, 984.09, 4),
        ("capsid.inp", {}, 1_189, 13),
        ("chase.inp", {}, 387, 8),
        ("indcov1.inp", {"covariates": ["mass", "square"]}, 3_499, 8),
        ("flamingo.txt", {}, 7_822, 18),
        ("dolphins.csv", {}, 106, 13),
        ("titis2.txt", {}, 1_013, 7),
        ("wolf.txt", {}, 87, 8),
        ("stork_grouped.txt", {}, 321, 17),
    ],
)
@pytest.mark.filterwarnings("ignore::cjax.CjaxWarning")
def test_public_files(name, options, animals, occasions, public_file):
    data = cjax.read(public_file(name), **options)
    assert data.n_individuals == pytest.approx(animals, abs=0.005)
    assert data.n_surveys == occasions


def test_nest_survival_is_refused_by_name(public_file):
    with pytest.raises(DataError, match=r"(?i)nest survival"):
        cjax.read(public_file("killdeer.inp"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_mark_records(read, encoding, newline):
    lines = ["/* two", "lines */", "1A0. 2 0 1.5;", "0110", " 0 -1 2.5; /* after */", "1001 1 3 3;"]
    text = newline.join(lines) + newline + "\x1a"
    data = read(text, "data.inp", encoding, covariates=["mass"], **SEXES)
    frame = data.to_frame().query("freq != 0")
    assert frame.to_numpy().tolist() == [
        ["1A0.", 2, "male", 1.5],
        ["0110", -1, "female", 2.5],
        ["1001", 1, "male", 3],
        ["1001", 3, "female", 3],
    ]


def test_columns_that_could_be_groups_or_covariates_are_not_guessed_in_silence(read):
    with pytest.warns(cjax.CjaxWarning, match="groups="):
        read("110 1 12;\n101 1 14;\n", "data.inp")


def test_a_missing_semicolon_is_placed(read):
    with pytest.raises(DataError, match="line 2"):
        read("110 1;\n101 1\n111 2;\n100 1;\n", "data.inp")


def test_histories_in_a_table_stay_text(read):
    data = read("id,ch,freq,sex\na,0011,2,NA\nb,01E0,-1,m\n", "data.csv")
    assert data.to_strings() == ["0011", "01E0"]
    assert (list(data.ids), list(data.removed), data.n_individuals) == (
        ["a", "b"],
        [False, True],
        3,
    )
    assert read("y1,y2,y3\nNA,0,B\n0,NA,NA\n").codes == ("B", "NA")


def test_named_columns(read):
    text = "ring;y2001;y2002;y2003;n;w1;w2;born\nr1;1;0;1;2;5;6;1\nr2;0;1;0;1;;7;3\n"
    options = {"id": "ring", "count": "n", "age": "born", "time_varying": {"w": ["w1", "w2"]}}
    data = read(text, "data.csv", **options)
    assert data.occasions == (2001, 2002, 2003)
    assert_array_equal(data.age, [1, 3])
    assert_array_equal(data.time_varying["w"], [[5, 6, np.nan], [np.nan, 7, np.nan]])


def test_decimal_commas_are_numbers_unless_they_could_be_thousands(read):
    assert read("ch;mass\n11;1,5\n10;-2,250\n01;3\n").covariates["mass"].tolist() == [1.5, -2.25, 3]
    with pytest.raises(DataError, match=r"row 2.*'1,250' may mark decimals or thousands"):
        read("ch;mass\n11;980\n10;1,250\n")


def test_eaten_zeros_are_explained_and_restored(read):
    with pytest.raises(DataError, match=r"leading zeros.*n_occasions=4"):
        read("ch\n1011\n11\n110\n", "data.csv")
    assert read("ch\n1011\n11\n", "data.csv", n_occasions=4).to_strings() == ["1011", "0011"]


@pytest.mark.parametrize(
    ("strings", "options", "message"),
    [
        (["0110", "011", "1100"], {}, r"row 2.*3 occasions.*same length"),
        (["110", "000"], {}, r"row 2.*no capture.*drop_empty=True"),
        (["110", ""], {}, r"row 2.*empty"),
        ([], {}, "no histories"),
        (["110", "1?0"], {}, r"row 2, occasion 2.*'\?'"),
        ([110, 101], {}, "leading zeros"),
        (["110"], {"counts": [np.nan]}, r"row 1.*count"),
        (["110"], {"intervals": [1]}, "Give 2 positive"),
        (["110"], {"unsampled": [2]}, r"row 1.*occasion 2"),
        (["110"], {"covariates": {"mass": [1, 2]}}, r"'mass'.*Give 1 values"),
        (["110"], {"agee": 1}, "Did you mean 'age'"),
    ],
)
def test_bad_histories_name_the_place_and_the_remedy(strings, options, message):
    with pytest.raises(DataError, match=message):
        Histories.from_strings(strings, **options)


def test_dropping_empty_rows_is_recorded_and_keeps_ids():
    data = Histories.from_strings(["110", "000", "011"], drop_empty=True)
    assert list(data.ids) == [1, 3]
    assert "Dropped" in repr(data)


def test_the_three_constructors_agree():
    strings = Histories.from_strings(["A1,0,B2", "0,B2,0"], [2, -1], {"x": [1, 2]}, unsampled=[])
    array = Histories.from_array([["A1", 0, "B2"], [0, "B2", 0]], [2, -1], {"x": [1, 2]})
    frame = Histories.from_frame(strings.to_frame())
    for other in (array, frame):
        pd.testing.assert_frame_equal(other.to_frame(), strings.to_frame())


def test_a_mask_keeps_rows_together():
    covariates = {"x": [1, 2, 3], "w": np.arange(9).reshape(3, 3)}
    data = Histories.from_strings(["120", "011", "101"], [1, -2, 3], covariates, age=[4, 5, 6])
    kept = data[np.array([False, True, True])]
    assert (kept.codes, list(kept.ids), list(kept.age)) == (("1",), [2, 3], [5, 6])
    assert (list(kept.covariates["x"]), kept.time_varying["w"][0, 0]) == ([2, 3], 3)
    with pytest.raises(DataError, match="one entry for each row"):
        data[np.array([True, False])]


def test_categorical_occasions_read_as_plain_ones():
    random = np.random.default_rng(0)
    # More codes than a byte holds, and categories that are unused or are no code.
    plain = pd.DataFrame(random.integers(1, 400, (300, 3)), columns=[2001, 2002, 2003]).astype(str)
    kind = pd.CategoricalDtype(["?", *map(str, range(500))])
    found = Histories.from_frame(plain.astype(kind))
    assert_array_equal(np.array(["0", *found.codes])[found.events], plain)
    assert set(found.codes) == set(plain.to_numpy().ravel())
    plain.iloc[4, 1] = None
    with pytest.raises(DataError, match="occasion 2: the cell is empty"):
        Histories.from_frame(plain.astype(kind))
