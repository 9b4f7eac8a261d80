"""Improve a control sequence by experiment, without breaking a limit."""

from safectrl._driver.minimize import minimize
from safectrl._driver.optimizer import Optimizer
from safectrl._result import History, Result, Status

__all__ = ["History", "Optimizer", "Result", "Status", "minimize"]
