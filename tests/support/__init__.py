"""Independent solvers and small helpers that several tests share."""
