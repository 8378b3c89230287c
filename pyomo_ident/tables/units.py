"""Units as they appear in headings."""

import re

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "wk week weeks",
    }.items()
    for spelling in spellings.split()
}
_HEADINGS = [
    re.compile(r"(.+?) ?\((.*)\)"),
    re.compile(r"(.+?) ?\[(.*)\]"),
    re.compile(r"(.+?)(?:, | / | in )(\S+)"),
    # Only for time: "A/B" is a ratio, and "A_s" a quantity of its own.
    re.compile(rf"(t|(?i:time))[/_ ]({'|'.join(_SECONDS)})"),
]


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time, or None for any other text."""
    return _SECONDS.get(unit.casefold().rstrip("."))


def split_unit(heading: str) -> tuple[str, str]:
    """Split "A [g/L]" into "A" and "g/L". The unit is empty if the heading has none."""
    for pattern in _HEADINGS:
        if match := pattern.fullmatch(heading):
            return match[1], match[2].strip()
    return heading, ""
