"""Finds the zeros that portals write for days which have not been read yet."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from peerwatt_files.formats.document import Document
from peerwatt_files.meters.readings import MeterHistory
from peerwatt_files.time import clock
from peerwatt_files.time.series import Span, common_spans, merge_spans, overlaps, sum_series

_DAY_SECONDS = 23 * 3600  # The shortest that a day can be.
_TAIL_SECONDS = 4 * 3600


def without_placeholders(document: Document, history: MeterHistory) -> MeterHistory:
    """Turns stillness that no home shows into gaps, and notes all placeholders and estimates.

    Zeros that the file calls measured are believed.
    """
    still = [] if document.options.zeros == "real" else _still_spans(history)
    flows = {flow: each.where(~overlaps(still, each.starts, each.ends)) for flow, each in history.flows.items()}
    flows = {flow: each for flow, each in flows.items() if len(each.values)}
    placeholders = merge_spans([*history.placeholders, *still])
    if placeholders:
        hours = sum(end - start for start, end in placeholders) / 3600
        document.note(
            f"{hours:,g} hours of zeros, from {clock.format_time(placeholders[0][0], history.zone or UTC)}, look like "
            "placeholders for readings not yet made, and were left as gaps; --zeros real keeps them."
        )
    covered = merge_spans(span for series in flows.values() for span in series.spans())
    if estimated := common_spans(history.estimated, covered):
        hours = sum(end - start for start, end in estimated) / 3600
        document.note(f"The file marks {hours:,g} hours of readings as estimates or substitutes; they were counted.")
    return replace(history, flows=flows, estimated=estimated, placeholders=placeholders)


def _still_spans(history: MeterHistory) -> list[Span]:
    """Where nothing at all flows for a day, or for the file's last hours, in a home that is otherwise never still."""
    if "import" not in history.flows or history.stamp == "cumulative":
        return []  # Panels rest under snow, and a counter that stands was read all the same.
    activity = sum_series([series.with_values(np.abs(series.values)) for series in history.flows.values()])
    still = activity.values < 1e-6
    spans = activity.where(still & ~overlaps(history.measured, activity.starts, activity.ends)).spans()
    days = [(start, end) for start, end in spans if end - start >= _DAY_SECONDS]
    tail = [span for span in spans[-1:] if span[1] == activity.ends[-1] and span[1] - span[0] >= _TAIL_SECONDS]
    others = [end - start for start, end in spans if (start, end) not in days + tail]
    lived = int(activity.seconds[~still].sum())
    # A garage or a holiday home is still for much of its time, and a home with a battery for whole nights.
    if lived < _DAY_SECONDS or sum(others) > lived:
        return []
    return days + [(start, end) for start, end in tail if end - start > 3 * max(others, default=0)]
