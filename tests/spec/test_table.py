import pytest

from incrsyn import InputError
from incrsyn.spec.table import read_table
from tests.support import variant, written

CLEAN = "t,r\n0,1.5\n0.5,-2\n1,0.25\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " "),
        CLEAN.replace("-", "−"),
        CLEAN.replace("r\n", "r\ns,m/s\n"),
        CLEAN.replace("r\n", "r\n[sec],1\n"),
        CLEAN.replace("r\n", "r\n,1/min\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Test run, March\n\n" + CLEAN + ",\n\n",
        '"Time (s)"," R [rad]",remark\n"0","1,5",start\n"0,5","-2",\n"1","0,25","a, b"\n',
    ],
)
def test_as_spreadsheets_save_it(text):
    assert read_table(written(text, "r.csv"), ["r"], []) == {"t": [0, 0.5, 1], "r": [1.5, -2, 0.25]}


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("t,r\n0,1,5\n", 2, "decimal commas"),
        ("t;r\n0;1.234\n", 2, "ambiguous"),
        ('t,r\n0,"1,234"\n', 2, "ambiguous"),
        ("t,r\n0,1\n1,\n", 3, "is empty"),
        ("t,r\n#DIV/0!,1\n1,2\n", 2, "not a finite number"),
        ("t,r\n0,nan\n", 2, "not a finite number"),
        ("t,rr\n0,1\n", 1, "Did you mean 'r'"),
        ("t,r,r\n0,1,2\n", 1, "twice"),
        ("t (ms),r\n0,1\n", 1, "not in seconds"),
        ("t,r\nmin,m\n0,1\n", 2, "not in seconds"),
        ("r\nnan\n1\n", 2, "not a finite number"),
        ("t,r\n0,high\n1,2\n", 2, "not a finite number"),
        ("t,r\ns,m\n", 1, "no rows"),
        ("t,r\n", 1, "no rows"),
    ],
)
def test_doubtful_tables_are_refused(text, line, words):
    with pytest.raises(InputError, match=words) as caught:
        read_table(written(text, "r.csv"), ["r"], [])
    assert caught.value.findings[0].place == f"r.csv:{line}"


@pytest.mark.parametrize("header", ["t,r", "Time (minutes),r", "t,r\nmin,%"])
def test_the_time_is_in_the_unit_of_the_spec(header):
    written(f"{header}\n0,0\n4,2\n", "r.csv")
    spec = variant("paper", "{steps: 100, inputs: {r: 1}}", "{file: r.csv}", "", "time_unit: min\nsample_time: 2")
    assert spec.time_unit == "min"
    assert spec.scenarios["step1"].samples["r"][0].tolist() == [0, 2]


def test_seconds_are_not_taken_for_minutes():
    with pytest.raises(InputError, match="not in min, but in 's'"):
        read_table(written("t (s),r\n0,1\n", "r.csv"), ["r"], [], "min")
