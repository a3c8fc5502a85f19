"""What a fit can estimate when it lacks a level, or a cell of an interaction."""

from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.records import Record, record
from .._core.types import Codes, Flags, Floats
from .small_samples import flat_fits

ORTHOGONAL = 1e-8  # a product over the size of its terms; the null space comes from small whole numbers


@record
class Aliased(Record):
    """One solution of fits whose designs lack some columns, and the directions in which it is arbitrary."""

    #: ``(..., p)`` and ``(..., p, p)``, with zeros for the columns that a fit left out.
    coef: Floats
    cov: Floats
    #: ``(..., k, p)``: changes to `coef` that change no fitted value, then rows of zeros.
    null_space: Floats

    def estimable(self, contrasts: Floats) -> Flags:
        """``(fits, q)``, for contrasts ``(fits, q, p)`` or ``(1, q, p)``."""
        null_space = flat_fits(self.null_space, 2)
        products = np.einsum("...qp,...kp->...qk", contrasts, null_space)
        sizes = np.einsum("...qp,...kp->...qk", np.abs(contrasts), np.abs(null_space))
        return ~(np.abs(products) > ORTHOGONAL * sizes).any(axis=-1)


def estimable_fields(
    batch: Batch, status: Codes, null_space: Floats | None, coef: Floats, cov: Floats, **others: Floats
) -> dict[str, Any]:
    """A result's ``coef``, ``cov`` and ``_aliased``, from flat outputs with zeros in the columns that fits left out.

    What a fit cannot estimate becomes NaN, also in `others`, which are further covariance matrices.
    """
    if null_space is None:
        return {"coef": coef, "cov": cov, **others}
    arbitrary = np.asarray(null_space.any(axis=1))
    either = arbitrary[:, :, np.newaxis] | arbitrary[:, np.newaxis]
    matrices = {name: np.where(either, np.nan, matrix) for name, matrix in {"cov": cov, **others}.items()}
    fields = {"coef": np.where(arbitrary, np.nan, coef), **matrices}
    return {**fields, "_aliased": batch.build(Aliased, status, coef=coef, cov=cov, null_space=null_space)}
