"""A set of whole numbers, as a sorted list of inclusive spans that neither touch nor overlap."""

from bisect import bisect_left

Span = tuple[int, int]


def _index(spans: list[Span], number: int) -> int:
    """Of the first span that does not end before the number."""
    return bisect_left(spans, number, key=lambda span: span[1])


def holds(spans: list[Span], number: int) -> bool:
    at = _index(spans, number)
    return at < len(spans) and spans[at][0] <= number


def add(spans: list[Span], number: int) -> None:
    start = stop = _index(spans, number - 1)
    while stop < len(spans) and spans[stop][0] <= number + 1:
        stop += 1
    ends = [number, *(end for span in spans[start:stop] for end in span)]
    spans[start:stop] = [(min(ends), max(ends))]


def remove(spans: list[Span], number: int) -> None:
    """The number must be in the set."""
    at = _index(spans, number)
    first, last = spans[at]
    spans[at : at + 1] = [span for span in ((first, number - 1), (number + 1, last)) if span[0] <= span[1]]
