import pytest

from incrsyn import InputError
from incrsyn.spec.table import read_table
from tests.support import written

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
        ("t,r\n", 1, "no rows"),
    ],
)
def test_doubtful_tables_are_refused(text, line, words):
    with pytest.raises(InputError, match=words) as caught:
        read_table(written(text, "r.csv"), ["r"], [])
    assert caught.value.findings[0].place == f"r.csv:{line}"
