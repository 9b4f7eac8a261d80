"""The built-in plants: a default run beside the start and both IPOPT plans."""

import safectrl
from experiments.report import figure_path, publish, table
from experiments.trial import count, of_plant, of_result, timed
from safectrl._control.signals import Signals
from safectrl._plots import Curve, save_figure
from safectrl._rigs.setup import Setup

PLANTS = ("TwoState-v0", "Crane-v0", "Reactor-v0", "Quadrotor-v0")


def main() -> None:
    rows = []
    for name in PLANTS:
        nominal, best = (safectrl.reference(name, model) for model in ("nominal", "true"))
        start = safectrl.optimize(name, max_evals=1)
        result, seconds = timed(safectrl.optimize, name)
        trial = of_result(result, seconds)
        rows.append([name, f"{of_plant(name).x0.size}, {result.constraints.size}"])
        rows[-1] += [f"{start.fun:.4g}", f"{nominal.constraints.max():+.2g}", f"{best.fun:.6g}"]
        rows[-1] += [f"{result.fun:.6g}", count(trial.rollouts_to(1e-3, best.fun)), result.nfev]
        rows[-1] += [trial.unsafe, f"{seconds:.1f}"]
        shown = {"start": start, "nominal plan": nominal, "safe-sqp": result, "IPOPT": best}
        curves = [
            Curve(label, r.inputs, r.states, r.constraints, r.history if r is result else None)
            for label, r in shown.items()
        ]
        save_figure(figure_path(name), name, Signals.of(Setup.of(name)), curves, best.fun)
    header = ["Plant", "d, m", "Start", "Nominal plan's worst constraint", "IPOPT", "safe-sqp"]
    header += ["Rollouts to 1e-3", "To the end", "Unsafe", "Time (s)"]
    publish("plants", table(header, rows))
