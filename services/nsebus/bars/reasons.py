"""Why a record did not count in the bars as it was sent. Each is counted by source and trade date."""

EARLIER_DATE = "earlier date"
LATER_DATE = "later date"
NO_PRICE = "no price"
PRE_OPEN = "pre-open"
OUTSIDE_HOURS = "outside hours"

DESCRIPTIONS = {
    EARLIER_DATE: "quotes stamped on an earlier date, left out",
    LATER_DATE: "records stamped on a later date, whose stamps were ignored",
    NO_PRICE: "trades with no price",
    PRE_OPEN: "indicative values from before the open, left out",
    OUTSIDE_HOURS: "trades outside the calendar's hours",
}
