"""Making and saving a Matplotlib figure, which needs no display."""

import io
from typing import Any

from fbdist.files.location import Location


def new_figure(width: float, height: float, dpi: float = 110) -> Any:
    """The sides are in inches."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi, layout="constrained")


def save_figure(figure: Any, target: Location) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    target.write_bytes(picture.getvalue())
