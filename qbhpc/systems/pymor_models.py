"""Models from and for pyMOR, which is optional."""

from typing import TYPE_CHECKING, Any

from qbhpc.runtime.errors import InputError

if TYPE_CHECKING:
    from qbhpc.systems.reduced import ReducedModel


def _models() -> Any:
    try:
        from pymor.models import iosys
    except ImportError:
        raise InputError("this needs pyMOR, which is not installed. Run: pip install pymor") from None
    return iosys


def pymor_matrices(model: Any, mu: Any) -> dict[str, Any]:
    """The matrices of an LTIModel or a BilinearModel, as arguments of QBSystem."""
    models = _models()
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.operators.constructions import IdentityOperator

    if not isinstance(model, models.LTIModel | models.BilinearModel):
        remedy = " Convert it with its to_lti()." if hasattr(model, "to_lti") else ""
        raise InputError(f"the model is a {type(model).__name__}, not an LTIModel or a BilinearModel.{remedy}")
    if model.sampling_time:
        raise InputError("the model is in discrete time, but only continuous-time systems can be reduced.")
    if model.parameters:
        try:
            mu = model.parameters.parse(mu)
        except (ValueError, TypeError, AssertionError):
            names = ", ".join(model.parameters)
            raise InputError(f"the model has the parameters {names}. Give their values as mu.") from None

    def matrix(operator: Any) -> Any:
        try:
            return to_matrix(operator, "csr", mu)
        except NotImplementedError:
            raise InputError(f"pyMOR cannot give the entries of the model's operator {operator.name}.") from None

    matrices = {name: matrix(getattr(model, name)) for name in "ABCD"}
    matrices["E"] = None if isinstance(model.E, IdentityOperator) else matrix(model.E)
    matrices["N"] = [matrix(N) for N in model.N] if isinstance(model, models.BilinearModel) else None
    return matrices


def pymor_model(rom: "ReducedModel") -> Any:
    if rom.H.any():
        raise InputError("pyMOR has no model with a quadratic term. Only linear and bilinear models can be converted.")
    models = _models()
    from pymor.operators.numpy import NumpyMatrixOperator

    A, B, C, D, *N = (NumpyMatrixOperator(matrix.copy()) for matrix in (rom.A, rom.B, rom.C, rom.D, *rom.N))
    return models.BilinearModel(A, tuple(N), B, C, D) if rom.N.any() else models.LTIModel(A, B, C, D)
