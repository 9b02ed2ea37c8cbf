"""Sets the messages' own times against the capture's clock, or else against the market's hours."""

from collections import Counter
from collections.abc import Iterator, Sequence

from nsebus.base.clock import MINUTE, SECOND, ist_micros, to_datetime
from nsebus.base.settings import Source
from nsebus.diagnostics.summary.fields import Stamp
from nsebus.diagnostics.summary.rules import Rule
from nsebus.diagnostics.summary.survey import Survey

_IST_SECONDS = 19_800
_ZONE_STEP = 900  # every time zone is a multiple of this
_USUAL_LAG = 120
_DAY_SECONDS = 86_400
_MARGIN = 30 * MINUTE  # takes in the pre-open and the closing session


def judge_stamps(survey: Survey, stamps: Sequence[Stamp]) -> int:
    """Notes whether the counts of seconds are right. Gives the seconds to add, if a constant would do."""
    counted = [stamp for stamp in stamps if stamp.epoch]
    lags = _lags(counted)
    if lags:
        low = lags[len(lags) // 4]
        high = lags[len(lags) * 3 // 4]
        shift = round(low / _ZONE_STEP) * _ZONE_STEP
        # Otherwise the capture is of a replay, and its clock says nothing.
        if max(abs(low - shift), high - low) <= _USUAL_LAG and abs(shift) < _DAY_SECONDS:
            survey.note(Rule.SECONDS, not shift, f"they are {abs(shift)} s off the clock", len(lags))
            return shift
        if abs(low) >= _DAY_SECONDS:  # a replay of another day, or another epoch
            return 0
    inside = {shift: _in_hours(survey.source, counted, shift) for shift in (0, _IST_SECONDS, -_IST_SECONDS)}
    shift = max(inside, key=inside.__getitem__)
    if inside[0] * 2 > len(counted):
        survey.note(Rule.SECONDS, True, times=inside[0])
    elif inside[shift] * 10 > len(counted) * 9:
        survey.note(Rule.SECONDS, False, f"they fit the hours only if moved by {shift} s", inside[shift])
        return shift
    return 0


def describe_stamps(source: Source, stamps: Sequence[Stamp]) -> Iterator[str]:
    if not stamps:
        yield "No message that could be read has one."
        return
    moments = [stamp.moment for stamp in stamps]
    first, last = (f"{to_datetime(moment):%Y-%m-%d %H:%M:%S}" for moment in (min(moments), max(moments)))
    yield f"Of {len(stamps):,} sampled, the first is {first} and the last {last} IST."
    for epoch, count in Counter(stamp.epoch for stamp in stamps if stamp.epoch).items():
        yield f"{count:,} count from {epoch}."
    hours = source.usual_hours
    inside = _in_hours(source, stamps, 0)
    yield f"{inside:,} are within half an hour of {hours.open:%H:%M} to {hours.close:%H:%M}."
    lags = _lags(stamps)
    if lags:
        median = lags[len(lags) // 2]
        yield f"Time of capture less stamp: median {median:+,} s, from {lags[0]:+,} to {lags[-1]:+,} s."
    else:
        yield "The input has no times of receipt to set them against; a pcap file has."


def _lags(stamps: Sequence[Stamp]) -> list[int]:
    return sorted(round((stamp.ts_recv - stamp.moment) / SECOND) for stamp in stamps if stamp.ts_recv)


def _in_hours(source: Source, stamps: Sequence[Stamp], shift: int) -> int:
    hours = source.usual_hours
    count = 0
    for stamp in stamps:
        moment = stamp.moment + shift * SECOND
        day = to_datetime(moment).date()
        count += ist_micros(day, hours.open) - _MARGIN <= moment <= ist_micros(day, hours.close) + _MARGIN
    return count
