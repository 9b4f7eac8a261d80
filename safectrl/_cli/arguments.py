"""The flags that several commands share, and what they stand for."""

import json
import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from safectrl._control.parameterisations import Feedback, Knots, Over
from safectrl._control.sensing import sensors_of, tolerances_of
from safectrl._control.signals import Signals
from safectrl._core.arrays import Array
from safectrl._files import read_inputs
from safectrl._methods import METHODS
from safectrl._plants.declaration import as_steps
from safectrl._rigs.fmu import set_parameters
from safectrl._rigs.sensor_noise import SensorNoise, StateNoise
from safectrl._rigs.setup import Setup
from safectrl._task.assumptions import COST_ERRORS
from safectrl._task.settings import ON_TERMINATION, ON_VIOLATION, ControlSettings

Add = Callable[..., object]  # the `add_argument` of a parser or a group


def add_environment(parser: ArgumentParser, metavar: str = "ENV") -> None:
    parser.add_argument("env", metavar=metavar, help="an id from `safectrl list`, or a .py file")
    parser.add_argument("--start", metavar="FILE", help="safe inputs, as CSV or .npy")
    parser.add_argument("--horizon", metavar="N", type=int, help="steps per rollout")
    parser.add_argument(
        "--parameter", metavar="NAME=VALUE", action="append", help="of an FMU; may be repeated"
    )
    parser.add_argument(
        "--seed", metavar="N", type=int, default=ControlSettings.seed, help="for resets and noise"
    )
    parser.add_argument(
        "--on-termination",
        choices=ON_TERMINATION,
        default=ControlSettings.on_termination,
        help="an episode that terminates is unsafe (the default), or has reached its goal",
    )


def add_method(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--method",
        default=ControlSettings.method,
        help=f"{', '.join(METHODS)}; by default auto, which takes safe-ilc or safe-sqp",
    )
    add("--option", metavar="KEY=VALUE", action="append", default=[], help="one of the method's")
    add(
        "--on-violation",
        choices=ON_VIOLATION,
        default=ControlSettings.on_violation,
        help="after an unsafe rollout: stop (the default), or enlarge the constants and go on",
    )


def add_rig(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what the rig is like").add_argument
    add_reset_tolerance(add, "the first rollout's")
    add("--resolution", metavar="STEP", type=float, help="to which the rig rounds each input")


def add_search(parser: ArgumentParser, feedback: bool = True) -> None:
    group = parser.add_argument_group("the search")
    over = group.add_mutually_exclusive_group().add_argument
    over("--knots", metavar="N", type=int, help="search over N held values per input")
    over("--spline", metavar="N", type=int, help="search over N knots of a cubic spline")
    parser.set_defaults(feedback=False)
    if feedback:
        over("--feedback", action="store_true", help="search over v in u = Kx + v (nominal LQR)")
    add = group.add_argument
    add("--max-evals", metavar="N", type=int, help="the most rollouts to make")
    each = "a number, or one per input or per variable, with commas between"
    add("--max-step", metavar="D", type=numbers, help=f"longest move from a safe point: {each}")
    add("--scale", metavar="S", type=numbers, help="typical size of a variable, likewise")
    add("--no-nominal", action="store_true", help="make no use of the nominal model")

    add = parser.add_argument_group("what is known of the plant").add_argument
    add("--lipschitz", metavar="L", type=float, help="bound on every constraint's slope")
    add("--smoothness", metavar="M", type=float, help="bound on every constraint's curvature")
    add("--no-constants", action="store_true", help="ignore the plant's stated bounds")
    add_learnt_from(add)
    add("--cost-noise", metavar="E", type=float, help="bound on the cost's own error")
    add("--cost-noise-std", metavar="S", type=float, help="its standard deviation")


def add_noise(parser: ArgumentParser, simulated: bool = True) -> None:
    about = "A declared plant is a simulator, so the noise stated here is also added to it."
    add = parser.add_argument_group("noise", about if simulated else None).add_argument
    add("--noise", metavar="E", type=float, help="bound on each measurement's error")
    add("--noise-std", metavar="S", type=float, help="standard deviation of Gaussian noise")
    add_state_noise(add)
    if simulated:
        add("--add-noise", action="store_true", help="add that noise to any other environment too")


def add_state_noise(add: Add) -> None:
    each = "a number, one per sensor, or NAME=VALUE pairs, with commas between"
    add("--state-noise", metavar="E", type=per_state, help=f"bound on a reading's error: {each}")
    add("--state-noise-std", metavar="S", type=per_state, help="its standard deviation, likewise")
    add(
        "--confidence",
        metavar="P",
        type=float,
        default=ControlSettings.confidence,
        help="for a standard deviation (%(default)s)",
    )


def add_reset_tolerance(add: Add, start: str) -> None:
    add(
        "--reset-tolerance",
        metavar="E",
        type=per_state,
        default=ControlSettings.reset_tolerance,
        help=f"how far any state's start may differ from {start}",
    )


class _Sources(Action):
    """Collects whole paths, since `ask` stores them."""

    def __call__(self, parser: Any, args: Namespace, text: Any, flag: str | None = None) -> None:
        args.learnt_from = [*(args.learnt_from or []), str(Path(text).resolve())] if text else []


def add_learnt_from(add: Add) -> None:
    add(
        "--learnt-from",
        metavar="DIR",
        action=_Sources,
        help="an earlier run or fit of the same machine; may be repeated, and '' drops any stored",
    )


def load_setup(args: Namespace) -> Setup:
    if args.seed < 0:
        raise ValueError(f"--seed must be at least 0, got {args.seed}")
    horizon = None if args.horizon is None else as_steps(args.horizon, "horizon")
    parameters = _pairs(args.parameter or [], "--parameter takes NAME=VALUE, such as mass=2.5")
    setup = Setup.of(args.env, horizon, seed=args.seed, noisy=_sensing(args).states_are_noisy)
    if parameters:
        try:
            set_parameters(setup.env, parameters)
        except ValueError as error:
            setup.close()
            raise ValueError(f"--parameter: {error}") from None
    return setup


def with_noise(args: Namespace, setup: Setup) -> Setup:
    """The setup of a rehearsal, in which the stated noise is added to what is measured."""
    of_cost = {name: getattr(args, name, None) for name in COST_ERRORS}
    stated = args.noise or args.noise_std or any(of_cost.values()) or setup.noisy
    if args.add_noise and not stated:
        raise ValueError(
            "--add-noise needs --noise or --noise-std, or the like for the cost or the states"
        )
    if not (stated and (args.add_noise or setup.simulated)):
        return setup
    if setup.noisy:
        if setup.sheet is not None:
            tolerances = tolerances_of(_sensing(args), setup)
            noise, noise_std = tolerances.noise, tolerances.noise_std
        else:
            sensors = sensors_of(_sensing(args), setup)
            noise, noise_std = map(setup.observations_of, (sensors.noise, sensors.noise_std))
        return replace(setup, env=StateNoise(setup.env, noise, noise_std, args.seed), made=False)
    noisy = SensorNoise(setup.env, args.noise or 0, args.noise_std or 0, args.seed, **of_cost)
    return Setup.of(noisy, setup.horizon, seed=args.seed)


def _sensing(args: Namespace) -> ControlSettings:
    given = {name: getattr(args, name, None) for name in ("state_noise", "state_noise_std")}
    return ControlSettings.among(given)


def numbers(text: str) -> float | list[float]:
    """A flag's value: 0.01, or 0.01,0.2."""
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"give a number, or several with commas between; got {text!r}"
        ) from None


def per_state(text: str) -> float | list[float] | dict[str, float]:
    """A flag's value: 0.01, or 0.01,0.2, or position=0.01,speed=0.2."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        if all(equals for _, equals, _ in pairs):
            return {name.strip(): float(value) for name, _, value in pairs}
        return numbers(text)
    except (ValueError, ArgumentTypeError):
        raise ArgumentTypeError(
            f"give a number, one per state, or NAME=VALUE pairs, with commas between; got {text!r}"
        ) from None


def load_start(args: Namespace, setup: Setup) -> Array | None:
    if args.start is None:
        return None
    inputs = Signals.of(setup).inputs
    units = [signal.unit for signal in inputs] if setup.plant else []
    return read_inputs(args.start, [signal.name for signal in inputs], setup.horizon, units)


def over(args: Namespace) -> Over:
    if args.knots is not None or args.spline is not None:
        return Knots(args.knots) if args.spline is None else Knots(args.spline, spline=True)
    return Feedback() if args.feedback else None


def search_settings(args: Namespace, setup: Setup, **others: Any) -> ControlSettings:
    """What the flags stand for. One that is named like a setting is that setting."""
    derived = {
        "x0": load_start(args, setup),
        "over": over(args),
        "horizon": setup.horizon,
        "use_nominal": not args.no_nominal,
        "use_constants": not args.no_constants,
    }
    return ControlSettings.among(vars(args) | derived | others)


def parse_options(pairs: list[str]) -> dict[str, Any]:
    return _pairs(pairs, "--option takes KEY=VALUE, such as xi=1e-4")


def _pairs(pairs: list[str], form: str) -> dict[str, Any]:
    """KEY=VALUE pairs; a value is a number, JSON, or else text."""
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"{form}; got {pair!r}")
        values[key] = _value(text)
    return values


def short_name(env: str) -> str:
    """A name for ENV that is fit for a file."""
    return re.sub(r"[^\w.-]", "_", Path(env).name.removesuffix(".py"))


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--out must be a folder that can be written: {error}") from None


def _value(text: str) -> Any:
    for parse in (json.loads, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return text
