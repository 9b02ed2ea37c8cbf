"""A placeholder company's quarterly result."""

from datetime import date, timedelta
from random import Random
from typing import Any

from nsebus.simulator.days.prices import placeholder_symbol

_SHARES_IN_LAKHS = 10_000


def quarter_before(day: date) -> tuple[date, date]:
    """The first and last days of the newest quarter that had ended by that day."""
    last = day.replace(month=day.month - (day.month - 1) % 3, day=1) - timedelta(days=1)
    return last.replace(month=last.month - 2, day=1), last


def result(number: int, result_id: int, day: date, random: Random) -> dict[str, Any]:
    """Its `segments` are sent as messages of their own, and add up to its sales."""
    first, last = quarter_before(day)
    goods, services = random.randrange(200_000, 900_000), random.randrange(50_000, 400_000)
    between = goods // 20
    sales = goods + services - between
    other_income, materials, staff, other, interest, depreciation = (
        round(sales * usual * random.uniform(0.9, 1.1)) for usual in (0.02, 0.45, 0.15, 0.18, 0.03, 0.05)
    )
    expenditure = materials + staff + other
    before_tax = sales + other_income - expenditure - interest - depreciation
    tax = before_tax // 4
    segments = (("Goods", goods, False), ("Services", services, False), ("Between segments", between, True))
    return {
        "result_id": result_id,
        "symbol": placeholder_symbol(number),
        "category": "N",
        "period_from": first,
        "period_to": last,
        "result_type": "U",
        "period_type": f"Q{(last.month // 3 - 2) % 4 + 1}",  # the financial year starts in April
        "cumulative": False,
        "consolidated": number % 2 == 0,
        "net_sales": sales,
        "other_income": other_income,
        "total_income": sales + other_income,
        "raw_materials_consumed": materials,
        "employee_cost": staff,
        "expenditure_before_other": materials + staff,
        "other_expenditure": other,
        "total_expenditure": expenditure,
        "interest": interest,
        "pbdt": before_tax + depreciation,
        "depreciation": depreciation,
        "profit_before_tax": before_tax,
        "tax_expense": tax,
        "net_profit": before_tax - tax,
        "face_value": 10,
        "paid_up_capital": 10 * _SHARES_IN_LAKHS,
        "basic_eps": round((before_tax - tax) / _SHARES_IN_LAKHS, 2),
        "revision_flag": "N",
        "remarks": "These figures are simulated.",
        "segments": [
            {"segment_type": "RV", "primary_segment": name, "value": value, "subtracted": subtracted}
            for name, value, subtracted in segments
        ],
    }
