"""Methods that turn a system into a reduced model. Private."""
