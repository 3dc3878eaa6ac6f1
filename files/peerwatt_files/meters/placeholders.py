"""Finds the zeros that portals write for days which have not been read yet."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from peerwatt_files.formats.document import Document
from peerwatt_files.meters.readings import MeterHistory
from peerwatt_files.time import clock
from peerwatt_files.time.series import Span, merge_spans, overlaps, sum_series

_DAY_SECONDS = 23 * 3600  # The shortest that a day can be.
_TAIL_SECONDS = 4 * 3600


def without_placeholders(document: Document, history: MeterHistory, confirmed: list[Span]) -> MeterHistory:
    """Turns placeholders into gaps: those that the file marks, and stillness that no home shows.

    `confirmed` is what the file calls measured, where zeros are believed.
    """
    if document.options.zeros == "real":
        return replace(history, placeholders=[])
    spans = merge_spans([*history.placeholders, *_still_spans(history, confirmed)])
    if not spans:
        return history
    flows = {flow: each.where(~overlaps(spans, each.starts, each.ends)) for flow, each in history.flows.items()}
    flows = {flow: each for flow, each in flows.items() if len(each.values)}
    if not flows:
        raise document.error("it has only zeros, which it marks as not read; if they were, give --zeros real")
    hours, first = sum(end - start for start, end in spans) / 3600, clock.format_time(spans[0][0], history.zone or UTC)
    document.note(
        f"{hours:,g} hours of zeros, from {first}, look like placeholders for readings not yet made, "
        "and were left as gaps; --zeros real keeps them."
    )
    return replace(history, flows=flows, placeholders=spans)


def _still_spans(history: MeterHistory, confirmed: list[Span]) -> list[Span]:
    """Where nothing at all flows for a day, or for the file's last hours, in a home that is otherwise never still."""
    if "import" not in history.flows or history.stamp == "cumulative":
        return []  # Panels rest under snow, and a counter that stands was read all the same.
    activity = sum_series([series.with_values(np.abs(series.values)) for series in history.flows.values()])
    still = activity.values < 1e-6
    spans = activity.where(still & ~overlaps(confirmed, activity.starts, activity.ends)).spans()
    days = [(start, end) for start, end in spans if end - start >= _DAY_SECONDS]
    tail = [span for span in spans[-1:] if span[1] == activity.ends[-1] and span[1] - span[0] >= _TAIL_SECONDS]
    others = [end - start for start, end in spans if (start, end) not in days + tail]
    lived = int(activity.seconds[~still].sum())
    # A garage or a holiday home is still for much of its time, and a home with a battery for whole nights.
    if lived < _DAY_SECONDS or sum(others) > lived:
        return []
    return days + [(start, end) for start, end in tail if end - start > 3 * max(others, default=0)]
