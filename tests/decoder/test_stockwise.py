import csv
import io

import pytest

from tests.support.feeds import Decoded, file

NAME = "USER_11112024_153000.csv"
ORIGINAL = """\
CN,M&M,EQ,N,1415795061,1234.50,25379,1234.60,100,1234.55,5000000000,,\
1200.00,1240.00,1190.00,1199.00,1220.10,7,8,6100500000000.00,0.00
CA,IRFC,NA,Caf\u00e9 Bonds,1,N,0.05,10.00,97218,Y,13-NOV-2024 11:37:46
CU,TCS,EQ,0,3648,1.00,1,12.50,2025-02-03,,,2025-01-17,,,D,,,,,,,R,"DIV RS 2, BONUS 1:1"
CO,N
"""
ROWS = list(csv.reader(io.StringIO(ORIGINAL)))


def decode(content, **source):
    return Decoded(
        file(NAME, content.encode() if isinstance(content, str) else content, feed="stockwise"), **source
    )


def saved(change=lambda cell: cell, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows([change(cell) for cell in row] for row in ROWS)
    return out.getvalue()


def respelt(spellings, **dialect):
    return saved(lambda cell: spellings.get(cell, cell), **dialect)


SAVED_AGAIN = {
    "semicolons": saved(delimiter=";"),
    "tabs in UTF-16": saved(delimiter="\t").encode("utf-16"),
    "pipes": saved(delimiter="|"),
    "Windows-1252": ORIGINAL.encode("cp1252"),
    "old Mac line ends": ORIGINAL.replace("\n", "\r"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "unquoted comma": ORIGINAL.replace('"', ""),
    "space after separator": ORIGINAL.replace(",", ", ").replace("2,  B", "2, B"),
    "lower case": saved(lambda cell: cell if " " in cell and ":37" not in cell else cell.lower()),
    "title, heading and blank rows": "sep=,\nStock Wise report\n\nCode,Symbol,Series\n,,,\n"
    + ORIGINAL
    + ",,\n",
    "rows padded to one width": "".join(line + "," * 9 + "\n" for line in ORIGINAL.splitlines()),
    "decimal commas": saved(lambda cell: cell.replace(".", ","), delimiter=";"),
    "decimal commas, grouped": saved(
        lambda cell: {"25379": "25.379"}.get(cell, cell.replace(".", ",")), delimiter=";"
    ),
    "some decimal commas": respelt({"1234.50": "1234,50", "1200.00": "1.200,00"}, delimiter=";"),
    "as pandas writes": respelt(
        {"0": "0.0", "100": "100.0", "13-NOV-2024 11:37:46": "13-NOV-2024\u00a011:37:46"}
    ),
    "grouped": respelt({"1234.50": "1,234.50", "5000000000": "5,00,00,00,000", "25379": "25 379"}),
    "day first": respelt({"2025-02-03": "03/02/2025", "2025-01-17": "17/01/2025"}),
    "month first": respelt({"2025-02-03": "2/3/25", "2025-01-17": "1/17/25"}),
    "codes as numbers": respelt({"CN": "17230", "CA": "17217", "CU": "17237.0", "CO": " 17231"}),
    "full-width": respelt({"EQ": "\uff25\uff31\u3000", "M&M": "\uff2d\uff06\uff2d", "100": "\uff1100"}),
    "other times": respelt({"13-NOV-2024 11:37:46": "2024-11-13T11:37:46", "2025-02-03": "03-Feb-25"}),
}


def test_the_original():
    decoded = decode(ORIGINAL)
    assert [record.get("instrument") for _, record in decoded.records] == [
        "M&M-EQ",
        "IRFC-NA",
        "TCS-EQ",
        None,
    ]
    assert decoded.of("stockwise.corporate-action", "description", "rate") == [("DIV RS 2, BONUS 1:1", 12.5)]


@pytest.mark.parametrize("content", SAVED_AGAIN.values(), ids=SAVED_AGAIN)
def test_a_file_saved_again_gives_the_same_records(content):
    assert decode(content).records == decode(ORIGINAL).records


@pytest.mark.parametrize(
    ("old", "new", "reason", "cause", "line"),
    [
        ("2025-02-03", "03/02/2025", "BAD_FIELD", "day or the month", 3),
        ("6100500000000.00", "6.1005E+12", "BAD_FIELD", "spreadsheet", 1),
        ("2025-02-03", "45691", "BAD_FIELD", "spreadsheet", 3),
        ('1:1"', "1:1", "BAD_FIELD", "line break", 3),
        ("CA,", "ZZ,", "UNKNOWN_CODE", "'ZZ'", 2),
        ("CA,", "23130,", "UNKNOWN_CODE", "'ZZ'", 2),
        ("TCS,EQ", "TCS,EQ.", "BAD_FIELD", "series 'EQ.'", 3),
        ("M&M,EQ", "M&M,E.", "BAD_FIELD", "series 'E.'", 1),
        ("M&M,EQ", "M&M,EQ1", "BAD_FIELD", "series 'EQ1'", 1),
        ("M&M,EQ", "M&M,\u0415Q", "BAD_FIELD", "series", 1),
        ("M&M,EQ", "M & M,EQ", "BAD_FIELD", "symbol 'M & M'", 1),
        ("CO,N", "CO,Normal", "BAD_FIELD", "market_type 'Normal'", 4),
        ("CN,", "C#N,", "UNKNOWN_CODE", "'C#N'", 1),
        (",7,8,6100500000000.00,0.00", "", "TRUNCATED", "16 cells", 1),
        ("CO,N", "CO,N,1", "TOO_LONG", "decode_longer", 4),
    ],
)
def test_a_bad_row_names_its_cause_and_line_and_the_others_go_on(old, new, reason, cause, line):
    decoded = decode(ORIGINAL.replace(old, new))
    [letter] = decoded.of("dead-letter")
    assert (letter["reason"], letter["file"], letter["line"]) == (reason, NAME, line)
    assert cause in letter["explanation"] and len(decoded.records) == 4


def test_a_file_from_before_the_indicative_close():
    assert decode(ORIGINAL.replace(",0.00\n", "\n")).of("stockwise.quote", "indicative_close_price") == [None]


def test_a_file_is_a_repeat_by_name_and_content():
    copies = [(NAME, "CO,N"), (NAME, "CO,N"), (NAME, "CC,N"), ("USER_11112024_153100.csv", "CO,N")]
    decoded = Decoded(r for name, row in copies for r in file(name, row.encode(), feed="stockwise"))
    assert decoded.of("stockwise.market-status", "status") == ["OPEN", "CLOSED", "OPEN"]


@pytest.mark.parametrize("cut", [0, 1, 9], ids=["before a line end", "after one", "in mid-row"])
def test_a_file_that_comes_again_with_more_publishes_no_row_twice(cut):
    copies = [ORIGINAL[: ORIGINAL.index("\n") + cut], ORIGINAL]
    decoded = Decoded(r for copy in copies for r in file(NAME, copy.encode(), feed="stockwise"))
    published = [topic for topic, _ in decoded.records if topic != "dead-letter"]
    assert published == [topic for topic, _ in decode(ORIGINAL).records]


@pytest.mark.parametrize(
    ("row", "more", "reason"),
    [(2, ",CO,N" * 300_000, "TOO_LARGE"), (1, " 1:00" * 1500, "BAD_FIELD")],
    ids=["too large for Kafka", "a time after a time"],
)
def test_an_endless_row_is_a_dead_letter_and_the_next_goes_on(row, more, reason):
    decoded = decode(f"{ORIGINAL.splitlines()[row]}{more}\nCO,N\n")
    assert decoded.reasons == [reason]
    assert decoded.of("stockwise.market-status", "status") == ["OPEN"]


def test_a_description_that_a_spreadsheet_split_gets_its_comma_back():
    unquoted = ORIGINAL.replace('"', "").replace(",", ";")
    assert decode(unquoted).of("stockwise.corporate-action", "description") == ["DIV RS 2, BONUS 1:1"]


def test_the_same_text_under_the_same_name_is_counted_as_a_repeat():
    copies = [ORIGINAL.encode(), ORIGINAL.encode("utf-16")]
    decoded = Decoded(raw for copy in copies for raw in file(NAME, copy, feed="stockwise"))
    assert len(decoded.records) == len(ROWS) and decoded.tally["set aside", "repeat"] == 1


@pytest.mark.parametrize("code", ["CN", "17230"])
def test_a_last_quote_cut_in_its_turnover_is_not_taken_for_an_old_one(code):
    quote = code + ORIGINAL.partition("\n")[0][2:]
    decoded = decode(f"{quote}\n{quote[:-12]}")
    assert decoded.of("stockwise.quote", "total_turnover") == [6100500000000]
    assert decoded.of("dead-letter", "reason", "line") == [("TRUNCATED", 2)]
