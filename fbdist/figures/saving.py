"""Making and saving a Matplotlib figure, which needs no display."""

import io
from typing import Any

from fbdist.files.location import Location
from fbdist.words import printable, shortened

_LEGEND_LETTERS = 28


def new_figure(width: float, height: float, dpi: float = 110) -> Any:
    """The sides are in inches."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi, layout="constrained")


def new_panels(count: int, columns: int, width: float, height: float) -> tuple[Any, list[Any]]:

    columns = max(1, min(count, columns))
    rows = max(1, -(-count // columns))
    figure = new_figure(width * columns, height * rows)
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def save_figure(figure: Any, target: Location) -> None:
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_text(printable(text.get_text()))
    for panel in figure.axes:  # users' names stand here, and a long one would squeeze the panels to nothing
        columns = panel.get_gridspec().ncols if panel.get_gridspec() else 1
        letters = max(40, int(130 * figure.get_figwidth() / columns / panel.title.get_fontsize()))
        panel.title.set_text("\n".join(shortened(line, letters) for line in panel.get_title().split("\n")))
        for text in panel.get_legend().get_texts() if panel.get_legend() else ():
            text.set_text(shortened(text.get_text(), _LEGEND_LETTERS))
    picture = io.BytesIO()
    options: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    kind = target.name.rpartition(".")[2].lower()
    figure.savefig(picture, format=kind, **options if kind == "png" else {})
    target.write_bytes(picture.getvalue())
