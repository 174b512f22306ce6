"""The `analysis` section."""

from fbdist.job.section import Section


class Analysis(Section):
    pass
