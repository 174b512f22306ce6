"""The `orientation` section for psoct."""

from typing import Literal

from fbdist.job.section import Section


class Psoct(Section):
    method: Literal["psoct"] = "psoct"


class View(Section):
    tilt: float
