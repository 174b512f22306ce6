"""The `orientation` section for nissl."""

from typing import Literal

from fbdist.job.section import Section


class Nissl(Section):
    method: Literal["nissl"] = "nissl"
