"""The names that people and file formats give to units of length."""

_NAMES = {
    1e-4: ("å", "angstrom"),
    1e-3: ("nm", "nanometer", "nanometre"),
    1.0: ("um", "µm", "μm", "micron", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter", "millimetre"),
    1e4: ("cm", "centimeter", "centimetre"),
    1e6: ("m", "meter", "metre"),
}
_MICROMETRES = {name: factor for factor, names in _NAMES.items() for name in names}


def micrometres_per(unit: str) -> float | None:
    """None if the name is not a unit of length."""
    name = unit.strip().lower()
    return _MICROMETRES.get(name.removesuffix("s") if len(name) > 3 else name)
