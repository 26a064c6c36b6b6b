"""A matplotlib figure that a notebook can show. Importing this module needs matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """Jupyter learns to draw a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
