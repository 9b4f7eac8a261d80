"""The figure of a run, a comparison or a trial. Importing this loads Matplotlib."""

from safectrl._plots.curves import Curve, shown
from safectrl._plots.figure import save_figure
from safectrl._plots.illustration import Illustration
from safectrl._plots.trial import save_trial

__all__ = ["Curve", "Illustration", "save_figure", "save_trial", "shown"]
