"""The categories of shareholder. The two versions of Corporate Data number them differently."""

import re

PROMOTER, PUBLIC, NON_PUBLIC = "PROMOTER", "PUBLIC", "NON_PUBLIC"

V1_NAMES = {
    1: "Indian individuals and Hindu undivided families",
    2: "Central and state governments",
    3: "Indian bodies corporate",
    4: "Financial institutions and banks",
    5: "Other Indian promoters",
    6: "Non-resident and foreign individuals",
    7: "Foreign bodies corporate",
    8: "Foreign institutions",
    9: "Other foreign promoters",
    10: "Mutual funds and UTI",
    11: "Financial institutions and banks",
    12: "Central and state governments",
    13: "Venture capital funds",
    14: "Insurance companies",
    15: "Foreign institutional investors",
    16: "Foreign venture capital investors",
    17: "Other institutions",
    18: "Bodies corporate",
    19: "Individuals with up to Rs 1 lakh of nominal capital",
    20: "Individuals with more than Rs 1 lakh of nominal capital",
    21: "Other non-institutions",
    22: "Custodians of shares behind depository receipts",
}
V1_TOTALS = {
    "promoter_indian": range(1, 6),
    "promoter_foreign": range(6, 10),
    "promoter": range(1, 10),
    "institutions": range(10, 18),
    "non_institutions": range(18, 22),
    "public": range(10, 22),
    "promoter_and_public": range(1, 22),
    "custodians": range(22, 23),
    "total": range(1, 23),
}
"""The categories behind each field of the holding-total message."""
V1_INVESTORS = {
    "mutual_fund": (10,),
    "foreign_portfolio": (15,),
    "insurance": (14,),
    "bank": (11,),
    "individual": (19, 20),
}

# A feed may send these names in place of the numbers, so they keep NSE's words.
V2_TABLES = {
    "summary": {
        6: "Promoter & Promoter Group",
        7: "Public",
        8: "Non-Promoter Non-Public",
        9: "Shares underlying DRs",
        10: "Shares held by Employee Trusts",
    },
    "promoter": {
        11: "Indian",
        12: "Individuals/Hindu Undivided Family",
        13: "Central Government/State Government(s)",
        14: "Financial Institutions/Banks",
        15: "Any Other (specify)",
        16: "Sub-Total (A)(1)",
        17: "Foreign",
        18: "Individuals (Non-Resident Individuals/Foreign Individuals)",
        19: "Government",
        20: "Institutions",
        21: "Foreign Portfolio Investor",
        22: "Any Other (specify)",
        23: "Sub-Total (A)(2)",
        24: "Total Shareholding of Promoter and Promoter Group (A)=(A)(1)+(A)(2)",
    },
    "public": {
        25: "Institutions",
        26: "Mutual Funds",
        27: "Venture Capital Funds",
        28: "Alternate Investment Funds",
        29: "Foreign Venture Capital Investors",
        30: "Foreign Portfolio Investors",
        31: "Financial Institutions/Banks",
        32: "Insurance Companies",
        33: "Provident Funds/Pension Funds",
        34: "Any Other (specify)",
        35: "Sub-Total (B)(1)",
        36: "Central Government/State Government(s)/President of India",
        37: "Sub-Total (B)(2)",
        38: "Non-institutions",
        39: "Individuals",
        40: "Individual shareholders holding nominal share capital up to Rs. 2 lakhs",
        41: "Individual shareholders holding nominal share capital in excess of Rs. 2 lakhs",
        42: "NBFCs registered with RBI",
        43: "Employee Trusts",
        44: "Overseas Depositories (holding DRs) (balancing figure)",
        67: "Any Other (specify)",
        45: "Sub-Total (B)(3)",
        46: "Total Public Shareholding (B)=(B)(1)+(B)(2)+(B)(3)",
    },
    "non-public": {
        61: "Custodian/DR Holder",
        63: "Employee Benefit Trust (under SEBI (Share Based Employee Benefit) Regulations, 2014)",
        64: "Total Non-Promoter Non-Public Shareholding (C)=(C)(1)+(C)(2)",
    },
}
"""Each table's categories, in the order of its rows."""
V2_GROUPS = {"promoter": (PROMOTER, 6, 24), "public": (PUBLIC, 7, 46), "non-public": (NON_PUBLIC, 8, 64)}
"""For each table: its group, its row in the summary, and its own total."""
V2_SUBTOTALS = {
    16: (12, 13, 14, 15),
    23: (18, 19, 20, 21, 22),
    24: (16, 23),
    35: (26, 27, 28, 29, 30, 31, 32, 33, 34),
    37: (36,),
    45: (40, 41, 42, 43, 44, 67),
    46: (35, 37, 45),
    64: (61, 63),
}
V2_INVESTORS = {
    "mutual_fund": (26,),
    "foreign_portfolio": (30,),
    "insurance": (32,),
    "bank": (31,),
    "individual": (40, 41),
}
V2_NAMES = {number: name for table in V2_TABLES.values() for number, name in table.items()}
V2_ANY_OTHER = (15, 22, 34, 67)
"""A company lists categories of its own under these."""
_V2_OTHER_NAMES = {61: "Name of DR Holder (if available)"} | dict.fromkeys(V2_ANY_OTHER, "Any Other")
_MARKER = re.compile(r"^\(?(?:[a-z][0-9]?|[0-9]|[ivx]+)[.)] *", re.IGNORECASE)
"""How a list numbers its items: `a)`, `(b)`, `(C1)`, `ii.`."""
_NAME_LETTERS = 25
"""The field cuts a long name short. This much of one is enough to go by."""


def v2_category(table: str, text: str, previous: int | None, name: str | None = None) -> int | None:
    """A row's category: `text` as its number, else the category that `text` or the row's `name` spells.

    Of several with one name, it is the next after `previous`, the category of the row before.
    """
    numbers = list(V2_TABLES[table])
    if text.isdecimal() and int(text) in numbers:
        return int(text)
    start = numbers.index(previous) + 1 if previous in numbers else 0
    for sent in (_letters(_MARKER.sub("", each)) for each in (text, name or "")):
        for number in numbers[start:] + numbers[:start]:
            for known in map(_letters, (V2_NAMES[number], _V2_OTHER_NAMES.get(number, V2_NAMES[number]))):
                if known == sent or (len(sent) >= _NAME_LETTERS and known.startswith(sent)):
                    return number
    return None


def _letters(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("&", "and"))
