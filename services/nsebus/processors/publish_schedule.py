"""When a shard next publishes. Pure."""

PUBLISH_SECONDS = 1.0
BACKLOG_SECONDS = 5.0
"""Far behind, most of what it would publish is outdated at once, and publishing is a third of the work."""
BACKLOG_OFFSETS = 10_000
QUIET_SECONDS = 0.2
"""With no new rows there is only progress to report, or bars that another shard's clock has closed."""
_LOOK_SECONDS = 0.05


class PublishSchedule:
    """One shard's, on a monotonic clock."""

    def __init__(self) -> None:
        self._had_backlog = self._has_lag = False
        self.publish_now()

    def publish_now(self) -> None:
        self._sent_at = self._not_before = float("-inf")

    def is_due(self, now: float, lag: int, *, has_new_rows: bool) -> bool:
        self._had_backlog |= lag > BACKLOG_OFFSETS
        self._has_lag = lag > 0
        if self._had_backlog:
            pause = BACKLOG_SECONDS if lag > BACKLOG_OFFSETS else PUBLISH_SECONDS if lag else QUIET_SECONDS
        else:
            pause = PUBLISH_SECONDS if has_new_rows else QUIET_SECONDS
        return now >= max(self._not_before, self._sent_at + pause)

    def found_nothing(self, now: float) -> None:
        self._not_before, self._had_backlog = now + _LOOK_SECONDS, False

    def published(self, now: float, records: int) -> None:
        self._not_before = now + QUIET_SECONDS
        self._had_backlog &= self._has_lag  # so that the last of a backlog does not wait a whole second
        if records:
            self._sent_at = now
