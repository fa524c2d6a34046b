"""Formulas, their derivatives, and the nonlinear terms that are made of them. Private."""
