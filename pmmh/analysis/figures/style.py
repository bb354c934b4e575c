"""What all figures share: a colour and a label for each proposal, and a way to make axes."""

import colorsys
import functools
import io
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from pmmh.model.messages import shorten
from pmmh.model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, MUTED, ACCENT = "#222222", "#8c8c8c", "#0072b2"  # for what is not a proposal

# Okabe and Ito's palette. A residual bridge has the lighter shade of its RB̄.
_PROPOSALS = {
    "fs": ("FS", "#7f7f7f"),
    "mdb": ("MDB", "#cc79a7"),
    "rb-ode": ("RB-ODE", "#56b4e9"),
    "rb-lna": ("RB-LNA", "#e69f00"),
    "rbbar-ode": (r"$\overline{\mathrm{RB}}$-ODE", "#0072b2"),
    "rbbar-lna": (r"$\overline{\mathrm{RB}}$-LNA", "#d55e00"),
    "guided": ("Guided", "#009e73"),
}
_FREE_HUES = (0.78, 0.2, 0.69, 0.86, 0.99)  # those that the palette leaves


def colour_of(proposal: str) -> str:
    """A plug-in's colour follows from its name, so it is the same in every figure and process."""
    if proposal in _PROPOSALS:
        return _PROPOSALS[proposal][1]
    rng = np.random.default_rng(zlib.crc32(proposal.encode()))
    hue = (rng.choice(_FREE_HUES) + rng.uniform(-0.025, 0.025)) % 1
    channels = colorsys.hls_to_rgb(hue, rng.uniform(0.22, 0.5), 0.65)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)


def label_of(proposal: str) -> str:
    return _PROPOSALS[proposal][0] if proposal in _PROPOSALS else plain(proposal)


def plain(text: object) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def series_title(system: System, label: str) -> str:
    """A bare number needs the name of its column, as in "Subject 3"."""
    return plain(shorten(f"{system.series} {label}" if label.isdigit() else label, 24))


def new_figure(
    panels: int = 1,
    *,
    columns: int = 3,
    size: tuple[float, float] = (3.4, 2.6),
    wide: int = 0,
    **shared: Any,
) -> tuple["Figure", list[Any]]:
    """A figure and a flat list of its axes, `columns` to a row, each of `size` inches.

    After the `panels` come `wide` more, of a row each. `shared` takes `sharex` and `sharey`.
    It is made without pyplot, so it needs no display, changes no global setting and is freed like
    any other object.
    """
    columns = columns if wide else min(columns, panels)
    rows = -(-panels // columns) + wide
    figure = _figure_class()(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    grid = axes[0].get_gridspec()
    for i in range(panels, len(axes)):
        axes[i].remove()
        axes[i - columns].tick_params(labelbottom=True)
    axes = axes[:panels] + [figure.add_subplot(grid[row, :]) for row in range(rows - wide, rows)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


@functools.cache
def _figure_class() -> Any:
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Notebooks draw a plain Figure only once pyplot has been used."""

        def _repr_png_(self) -> bytes:
            image = io.BytesIO()
            self.savefig(image, format="png")
            return image.getvalue()

        def __reduce_ex__(self, protocol: Any) -> Any:
            return object.__new__, (Figure,), self.__getstate__()

    return NotebookFigure
