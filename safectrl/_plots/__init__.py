"""The figure of a run or a comparison. Importing this loads Matplotlib."""

from safectrl._plots.curves import Curve, shown
from safectrl._plots.figure import save_figure
from safectrl._plots.illustration import Illustration

__all__ = ["Curve", "Illustration", "save_figure", "shown"]
