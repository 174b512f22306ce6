"""Values as a sentence gives them."""

import math
import re
from collections.abc import Sequence

BOX_EXAMPLE = '"x=10um:50um,z=0mm:1.5mm"'


def format_number(value: float, digits: int = 4) -> str:
    """Without an exponent, unless it is tiny or vast."""
    rounded = float(f"{value:.{digits}g}")
    if 1e-6 <= abs(rounded) < 1e-3:
        return f"{rounded:.15f}".rstrip("0")
    return f"{rounded:,.0f}" if 1e4 <= abs(rounded) < 1e12 else f"{rounded:.{max(digits, 4)}g}"


def format_length(um: float) -> str:
    size = abs(um)
    value, unit = (um / 1000, "mm") if size >= 1000 else (um * 1000, "nm") if 0 < size < 1 else (um, "µm")
    return f"{format_number(value)} {unit}"


def format_bytes(count: float, digits: int = 3) -> str:
    power = min(5, int(math.log(max(count, 1), 1024) + 1e-9))
    value = float(f"{count / 1024**power:.{digits}g}")
    return f"{value:.15g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def format_seconds(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def format_sides(sides_um: Sequence[float]) -> str:
    return " × ".join(map(format_length, sides_um[:1] if len(set(sides_um)) == 1 else sides_um))


def format_scales(sigma_um: float, rho_um: float) -> str:
    return f"σ = {format_length(sigma_um)}, ρ = {format_length(rho_um)}"


def printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8. Each is shown as a replacement mark."""
    return re.sub("[\ud800-\udfff]", "\ufffd", text)


def shortened(text: str, most: int) -> str:
    """Long names often differ only at their end, so the middle goes."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def first_few(items: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most:,} more" * (len(items) > most))
