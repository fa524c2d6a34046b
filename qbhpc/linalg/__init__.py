"""Row layouts, tall matrices and their compression, sparse products and the Hessian. Private."""
