"""Row-distributed tall matrices, their compression, shifted solves and the Hessian. Private."""
