"""How a Lyapunov equation is solved: ADI, its shifts and its error control. Private."""
