"""The options that every use of IPOPT shares."""

from typing import Any

# IPOPT prints nothing, and does not widen the bounds as it would by default.
QUIET_IPOPT: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.bound_relax_factor": 0.0,
}
# For the equations of a long trial. With its own scaling and ordering, MUMPS loses the pivots of a
# chain of states, and IPOPT then takes a hundred slow iterations in place of ten.
STAGED_IPOPT = QUIET_IPOPT | {
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_pivot_order": 5,  # nested dissection
}
