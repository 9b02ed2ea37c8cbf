"""What the two versions of Corporate Data share: announcements, results and the start of a filing's rows."""

from nsebus.feeds.fields import flag
from nsebus.feeds.layout import ABSENT, Field, Kind, Layout
from nsebus.feeds.spec import BatchSpec

ANNOUNCEMENTS, RESULTS, SHAREHOLDING = STREAMS = ("announcements", "results", "shareholding")
"""In the order in which a login or a resend request gives their numbers."""
END_OF_FEED_CODE, HEARTBEAT_CODE = 1014, 1015


def text(name: str, width: int, doc: str) -> Field:
    return Field(name, Kind.TEXT, width, doc)


def number(name: str, doc: str) -> Field:
    return Field(name, Kind.INT, 8, doc)


def percent(name: str, doc: str, width: int = 4) -> Field:
    return Field(name, Kind.FLOAT, width, f"{doc} (percent)")


def _figure(name: str, doc: str) -> Field:
    return Field(name, Kind.FLOAT, 8, doc)


def _amounts(**docs: str) -> tuple[Field, ...]:
    return tuple(_figure(name, f"{doc} (as sent; probably lakhs of rupees)") for name, doc in docs.items())


_SYMBOL = text("symbol", 11, "NSE's symbol")
_TS_EVENT = Field("ts_event", Kind.DATETIME, 15, "The exchange's time, to the second")

FILING = (
    _SYMBOL,
    text("series", 3, "The series, such as EQ"),
    text("security_name", 151, "The security's name"),
    text("company_name", 151, "The company's name"),
    Field("as_on_date", Kind.DATE, 12, "The day that the filing describes"),
)

ANNOUNCEMENT = Layout(
    "corporate.announcement",
    "A company's announcement",
    (
        _SYMBOL,
        text("subject", 65, "What it is about"),
        text("details", 2048, "Its text"),
        Field("announced_on", Kind.DATE, 13, "The day it was made"),
        text("attachment", 100, "The attached file's name on NSE's server; null in version 1"),
        Field(
            "ts_event",
            Kind.TIME_IF_GIVEN,
            0,
            "When it was made, to the minute; null if NSE gave only the day",
            reads="announced_on",
        ),
    ),
)
V1_ANNOUNCEMENT = ANNOUNCEMENT.altered(attachment={**ABSENT, "width": 0})

RESULT = Layout(
    "corporate.result",
    "A company's financial result for one period",
    (
        Field("result_id", Kind.INT, 4, "What its segments refer to; it may be used again on another day"),
        _SYMBOL,
        text("category", 1, "The form used: B banking, N non-banking, A alternative"),
        Field("period_from", Kind.DATE, 11, "The period's first day"),
        Field("period_to", Kind.DATE, 11, "The period's last day"),
        text("result_type", 3, "A audited, U unaudited"),
        text("period_type", 3, "Q1 to Q4, H1 half year, AN year, OT other"),
        flag("cumulative", "CN", "Whether it covers the year to date"),
        flag("consolidated", "CN", "Whether it includes subsidiaries"),
        *_amounts(
            net_sales="Net sales",
            other_income="Other income",
            total_income="Total income",
            stock_in_trade_increase="Increase in stock in trade",
            raw_materials_consumed="Raw materials consumed",
            employee_cost="Cost of employees",
            expenditure_before_other="Expenditure without the other expenditure",
            other_expenditure="Other expenditure",
            total_expenditure="Total expenditure",
            interest="Interest",
            pbdt="Profit after interest, before depreciation and tax",
            depreciation="Depreciation",
            profit_before_tax="Ordinary profit before tax",
            tax_expense="Tax",
            other_provision="Other provisions",
            misc_expenditure_written_off="Miscellaneous expenditure written off",
            net_profit="Net profit",
            non_recurring_income="Non-recurring income",
            non_recurring_expenses="Non-recurring expenses",
            adjusted_net_profit="Net profit, adjusted",
        ),
        _figure("face_value", "Face value of a share (rupees)"),
        *_amounts(paid_up_capital="Paid-up equity capital", reserves="Reserves other than from revaluation"),
        percent("dividend_pct", "Dividend"),
        _figure("basic_eps", "Basic earnings a share, after extraordinary items (rupees)"),
        _figure("diluted_eps", "Diluted earnings a share, after extraordinary items (rupees)"),
        _figure("non_promoter_shares", "Shares that promoters do not hold"),
        percent("non_promoter_pct", "The part that promoters do not hold"),
        _figure("public_shares", "Shares that the public holds"),
        percent("public_pct", "The part that the public holds"),
        *_amounts(
            bank_interest_on_advances="A bank's interest and discount on advances and bills",
            bank_investment_income="A bank's income from investments",
            bank_interbank_income="A bank's interest on balances with the RBI and other banks",
            bank_other_interest="A bank's other interest",
            bank_interest_earned="A bank's interest earned",
            bank_total_income="A bank's total income",
            bank_interest_expended="A bank's interest paid",
            bank_employee_cost="A bank's cost of employees",
            bank_other_operating_expenses="A bank's other operating expenses",
            bank_operating_expenses="A bank's operating expenses",
            bank_expenditure_before_provisions="A bank's expenditure before provisions",
            bank_profit_before_provisions="A bank's operating profit before provisions",
            bank_provisions="A bank's provisions and contingencies, apart from tax",
        ),
        percent("government_pct", "The part that the Government of India holds"),
        _figure("capital_adequacy_ratio", "Capital adequacy (as sent; probably percent)"),
        *_amounts(
            gross_profit="Gross profit, in the alternative form",
            operating_profit_before_interest_and_depreciation="Operating profit before those two",
            administrative_expenses="General and administrative expenses",
            selling_expenses="Selling and distribution expenses",
            operating_profit_after_interest_and_depreciation="Operating profit after those two",
        ),
        text("revision_flag", 1, "V revised, F filed again, G regrouped, N none of these"),
        Field("revision_link", Kind.INT, 4, "NSE's reference to what is revised"),
        Field("created_at", Kind.DATETIME, 21, "When it was revised, filed again or regrouped"),
        *_amounts(
            traded_goods_purchased="Traded goods purchased",
            depreciation_2="Depreciation, in its second place",
            exceptional_items="Exceptional items",
            ordinary_profit_after_tax="Ordinary profit after tax",
            extraordinary_items="Extraordinary items",
            minority_interest="Minority interest",
            share_of_associates="Share of associates' profit",
            other_consolidated_items="Other items of consolidation",
            consolidated_net_profit="Net profit, consolidated",
        ),
        _figure("basic_eps_before_extraordinary", "Basic earnings a share before those items (rupees)"),
        _figure("diluted_eps_before_extraordinary", "Diluted earnings a share before those items (rupees)"),
        *_amounts(npa="Non-performing assets, gross or net"),
        percent("npa_pct", "Non-performing assets, gross or net"),
        _figure("return_on_assets", "Return on assets (as sent; probably percent)"),
        *_amounts(
            operating_profit_before_interest="Operating profit before interest",
            operating_profit_after_interest_and_exceptional="Operating profit after those two",
            other_operating_income="Other operating income",
            profit_from_operations="Profit before other income, interest and exceptional items",
            other_income_2="Other income, in its second place",
            profit_before_interest_and_exceptional="Profit before interest and exceptional items",
            interest_2="Interest, in its second place",
            profit_after_interest_before_exceptional="Profit after interest, before exceptional items",
            exceptional_items_2="Exceptional items, in their second place",
        ),
        text("remarks", 2001, "The company's notes on the result"),
        text("segment_remarks", 2001, "The company's notes on its segments"),
        _TS_EVENT,
    ),
)
SEGMENT = Layout(
    "corporate.segment",
    "One figure for one business segment of a result",
    (
        Field("result_id", Kind.INT, 4, "Its result, among those of the same source and trade date"),
        text("segment_type", 3, "RV revenue, RE result, CE capital employed"),
        text("primary_segment", 51, "The segment"),
        text("secondary_segment", 51, "The part of that segment"),
        *_amounts(value="The figure"),
        flag("subtracted", "SA", "Whether it is taken from the total, not added to it"),
        _TS_EVENT,
    ),
)
END_OF_FEED = Layout(
    "corporate.end-of-feed", "The day's announcements have ended; results and shareholding follow", ()
)

BATCHES = BatchSpec(
    byte_order="little",
    codes="numbers",
    streams=STREAMS,
    stream_by_topic={
        ANNOUNCEMENT.topic: ANNOUNCEMENTS,
        RESULT.topic: RESULTS,
        SEGMENT.topic: RESULTS,  # unless the source's segment_stream says otherwise
        END_OF_FEED.topic: None,
    },
    heartbeat_code=HEARTBEAT_CODE,
    numbers_heartbeats=True,
    end_of_feed=END_OF_FEED,
    sends_after_end=True,
    remembered=256,  # it has few time stamps to go by
)
