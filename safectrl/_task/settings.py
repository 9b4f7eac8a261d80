"""Every setting of a run, and its default. Signatures and flags take their defaults from here."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any, Self

from numpy.typing import ArrayLike

from safectrl._core.arrays import as_count, as_magnitude
from safectrl._core.result import Result
from safectrl._task.assumptions import Stated

Callback = Callable[[Result], object]
PerState = ArrayLike | Mapping[str, float]
FilePath = str | os.PathLike[str]
Sources = FilePath | Sequence[FilePath]
ON_VIOLATION, ON_TERMINATION = ("stop", "enlarge"), ("unsafe", "done")


@dataclass(frozen=True, eq=False, kw_only=True)
class Searched:
    """The settings of the variables, from which a Problem is made."""

    bounds: Any = None
    resolution: Any = None
    max_step: Any = None
    scale: Any = None
    constraint_names: Sequence[str] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Conduct:
    """The settings of how a run goes about it."""

    max_evals: int | None = None
    on_violation: str = "stop"
    callback: Callback | None = None
    journal: FilePath | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        _check_choice("on_violation", self.on_violation, *ON_VIOLATION)
        if self.max_evals is not None:
            object.__setattr__(self, "max_evals", as_count(self.max_evals, "max_evals"))
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one Result, got {self.callback!r}")
        if not isinstance(self.journal, str | os.PathLike | None):
            raise ValueError(f"journal must be a file name, got {self.journal!r}")
        _check_executor(self.executor)


@dataclass(frozen=True, eq=False)
class Settings(Stated, Searched, Conduct):
    """The arguments of `minimize`, which describes them. A bad one raises ValueError.

    They travel as this one value. Code that needs only one of its three parts asks for that.
    """

    method: str = "safe-sqp"
    options: Mapping[str, Any] | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The settings among a call's `arguments`, such as its `locals()`."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass(frozen=True, eq=False)
class ControlSettings(Settings):
    """The arguments of `optimize`. Noise that is None comes from the environment."""

    method: str = "auto"
    noise: Any = None
    noise_std: Any = None
    x0: Any = None
    over: Any = None
    horizon: int | None = None
    constraints: Any = None
    seed: int = 0
    reset_tolerance: Any = 0.0
    state_noise: Any = None
    state_noise_std: Any = None
    on_termination: str = "unsafe"
    use_nominal: bool = True
    use_constants: bool = True
    learnt_from: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("on_termination", self.on_termination, *ON_TERMINATION)

    @property
    def states_are_noisy(self) -> bool:
        for name in ("state_noise", "state_noise_std"):
            value = getattr(self, name)
            parts = value.values() if isinstance(value, Mapping) else [value]
            if value is not None and any(as_magnitude(part, name).any() for part in parts):
                return True
        return False


def _check_choice(name: str, value: Any, first: str, second: str) -> None:
    if not isinstance(value, str) or value not in (first, second):
        raise ValueError(f"{name} must be {first!r} or {second!r}, got {value!r}")


def _check_executor(executor: object) -> None:
    if executor is None or isinstance(executor, Executor):
        return
    if hasattr(executor, "get_executor"):
        raise ValueError(
            "executor is a Dask Client, which is not a concurrent.futures.Executor; "
            "pass executor=client.get_executor(pure=False)"
        )
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), "
            f"got {executor!r:.60}"
        )
