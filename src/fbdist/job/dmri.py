"""The `dmri` section."""

from fbdist.job.section import Section


class Dmri(Section):
    pass
