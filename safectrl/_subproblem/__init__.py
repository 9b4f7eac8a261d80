"""The convex subproblem of a step, and two solvers for it."""
