"""The wire rules that the docs take on trust, and the verdict that a capture gives on each."""

from dataclasses import dataclass
from enum import Enum

from nsebus.feeds import corporate
from nsebus.feeds.spec import FeedSpec


class Rule(Enum):
    BATCH_HEADER = "A batch starts with its flag, its size without those 5 bytes, and its count"
    FLAG = "The flag is 0 for compressed and 1 for plain"
    CHECKSUM = "The checksum is CRC-16/XMODEM of the data, in either byte order"
    LENGTHS = "Each known message has the length of one of its layouts"
    TEXT = "Text beyond ASCII is UTF-8 or Windows-1252"
    PRICES = "Prices in text are rupees, with a decimal point"
    DATES = "Dates are in a format that nsebus reads"
    SECONDS = "Counts of seconds start at 1970 UTC or at 1980 IST"
    LETTER_ORDER = "Two-letter codes are in reading order"
    FUTURES = "A future's strike and option type mean nothing"
    MODIFIED = "FM is a modified contract"
    PRE_OPEN_QUANTITY = "A pre-open quote's quantity is indicative"
    BINARY_NUMBERS = "Sequence numbers are binary"
    TIMED_DATE = "An announcement's date may be DDMMYYYYHHMM"
    SEGMENT_STREAM = "Segments are numbered in the results stream"
    SEGMENT_RESULT = "A segment's result is of the same trade date"
    AMOUNTS = "A result's amounts are probably lakhs of rupees"
    FILINGS = "A category that comes again starts its table afresh"
    RESEND = "After a login, the server sends everything later than the positions in it"
    CODE_FIRST = "A message starts with a code"
    CONTROL_CODES = "1014 is the end of feed and 1015 a heartbeat"
    GUESSED_CODES = "The shareholding codes follow the order of the specification's sections"
    CATEGORIES = "A category is the annexure's id, or is known by its name"
    OWN_CATEGORIES = "Under Any Other, a PAN or a parent id tells a holder from a new category"
    ATTACHMENTS = "Attachments lie directly in root"
    NO_TRAILER = "Records have no trailer, and their length includes the header"
    SHORT_QUOTE = "An 80-byte quote has 4-byte quantities"
    INTERVAL_START = "A file's interval starts one file interval before its time"
    FIRST_CELL = "The first cell is the code"
    CODE_NUMBER = "A code may be the number of its two letters"
    PADDING = "Cells may be padded, and a line may end in a comma"
    ELIGIBILITY = "In a CT row, each market's eligibility is three more cells"
    COMMAS = "A description may hold a comma"
    OLD_QUOTES = "Quotes from before September 2024 have no indicative close"
    STATUS_ROWS = "PO, PC, CO and CC are the code, then the market type"


_BATCHES = (Rule.BATCH_HEADER, Rule.FLAG, Rule.CHECKSUM)
_MARKET_BATCHES = (Rule.LETTER_ORDER, Rule.FUTURES, Rule.MODIFIED, Rule.PRE_OPEN_QUANTITY)
_FILINGS = (
    *(Rule.BINARY_NUMBERS, Rule.TIMED_DATE, Rule.SEGMENT_STREAM, Rule.SEGMENT_RESULT),
    *(Rule.AMOUNTS, Rule.FILINGS),
)
_UNPUBLISHED = (Rule.CODE_FIRST, Rule.CONTROL_CODES, Rule.GUESSED_CODES, Rule.CATEGORIES, Rule.OWN_CATEGORIES)
_RECORDS = (Rule.NO_TRAILER, Rule.SHORT_QUOTE, Rule.INTERVAL_START)
_ROWS = (
    *(Rule.FIRST_CELL, Rule.CODE_NUMBER, Rule.PADDING, Rule.ELIGIBILITY),
    *(Rule.COMMAS, Rule.OLD_QUOTES, Rule.STATUS_ROWS),
)
# Damage, a late start or a stale quote breaks these now and then, so only a majority contradicts them.
_BY_MAJORITY = (
    Rule.CHECKSUM,
    Rule.PRICES,
    Rule.SECONDS,
    Rule.SEGMENT_RESULT,
    Rule.FIRST_CELL,
    Rule.SHORT_QUOTE,
)


def rules_of(spec: FeedSpec) -> list[Rule]:
    rules = [Rule.LENGTHS, Rule.TEXT, Rule.DATES, *((Rule.PRICES, Rule.SECONDS) if spec.market else ())]
    if spec.is_files:
        rules += _ROWS if spec.is_rows else _RECORDS
    else:
        rules += (*_BATCHES, *(_FILINGS if corporate.RESULTS in spec.streams else _MARKET_BATCHES))
        rules += _UNPUBLISHED if spec.names_its_codes else ()
        rules += [Rule.RESEND] if spec.batches.login and spec.login.resend_codes else ()
    return [rule for rule in Rule if rule in rules or (rule is Rule.ATTACHMENTS and spec.has_attachments)]


class Conclusion(Enum):
    CONTRADICTED = "Contradicted"
    CONFIRMED = "Confirmed"
    UNKNOWN = "This capture cannot tell"


@dataclass
class RuleEvidence:
    """How often a rule was seen to hold, and to fail."""

    agreeing: int = 0
    against: int = 0
    example: str = ""
    """The first failure."""

    def conclusion(self, rule: Rule) -> Conclusion:
        if self.against > (self.agreeing if rule in _BY_MAJORITY else 0):
            return Conclusion.CONTRADICTED
        return Conclusion.CONFIRMED if self.agreeing > self.against else Conclusion.UNKNOWN
