"""Whether the patient has left the cot, as against being hidden in it or out of the camera's sight."""

from __future__ import annotations

from cotside.reading import Reading

LEFT_AFTER_S = 120.0
# A second in which someone may be there takes back this many empty ones. Hands that make the bed then only delay the
# verdict, and an infant who is glimpsed in one second of six is never taken for gone.
DOUBT_COSTS_S = 5.0


def seen_empty_s(before_s: float, reading: Reading, span_s: float) -> float:
    """For how long the cot has been seen empty, after a reading that covers `span_s`."""
    if reading.since_breath_s is not None or reading.reason == "two_patients":
        return 0.0
    match reading.status:
        case "no_patient":
            return min(before_s + span_s, LEFT_AFTER_S)
        case "camera_lost" | "low_light":
            return before_s
        case "low_signal" if reading.light is None:  # It stands in for a late reading, and saw no picture.
            return before_s
        case "warming_up" | "occluded":
            return max(0.0, before_s - DOUBT_COSTS_S * span_s)
    return 0.0
