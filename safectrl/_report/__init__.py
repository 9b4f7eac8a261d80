"""The figure of a run, a comparison or a trial. Importing this loads Matplotlib."""

from safectrl._report.curves import Curve, shown
from safectrl._report.figure import save_figure
from safectrl._report.fit import save_fit
from safectrl._report.illustration import Illustration
from safectrl._report.learning import save_learning
from safectrl._report.trial import Prediction, save_log, save_trial

__all__ = [
    "Curve",
    "Illustration",
    "Prediction",
    "save_figure",
    "save_fit",
    "save_learning",
    "save_log",
    "save_trial",
    "shown",
]
