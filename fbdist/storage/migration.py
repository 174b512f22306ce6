"""Bringing what an earlier release stored into today's form, as it is read."""

import re
from typing import Any


def results_from_tally(tally: dict[str, Any]) -> dict[str, list[Any]]:
    """The first release kept the results of tasks among their counts. Takes them out, by task."""
    results: dict[str, list[Any]] = {}
    for key in list(tally):
        if found := re.fullmatch(r"max (match|value) (\d+)", key):
            value = tally.pop(key)
            results[found[2]] = [value[:3], value[3], value[4:]] if found[1] == "match" else [value]
        elif found := re.fullmatch(r"section (\d+)", key):
            results[found[1]] = [billionths / 10**9 for billionths in tally.pop(key)]
        elif key.startswith("doubt: "):
            results[str(-1 - len(results))] = [key.removeprefix("doubt: ")]
            del tally[key]
        elif key in ("crc32", "max mirror ratio", "min dice", "min information"):
            results.setdefault("0", []).append(tally.pop(key))
    return results
