from .._core.types import Codes, Floats, Indices

FINGERPRINT_SIZE: int

def combine_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    contrasts: Floats,
    coef: Floats | None,
    cov: Floats,
    estimate_out: Floats | None,
    variance_out: Floats,
) -> None: ...
def satterthwaite_work_size(n_parameters: int) -> int: ...
def satterthwaite_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    contrasts: Floats,
    cov: Floats,
    cov_gradient: Floats,
    parameter_cov: Floats,
    df_out: Floats,
) -> None: ...
def least_df_chunk(
    work: Floats, start: int, stop: int, *, contrasts: Floats, cov: Floats, column_df: Floats, df_out: Floats
) -> None: ...
def joint_work_size(n_rows: int) -> int: ...
def wald_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    contrasts: Floats,
    values: Floats,
    coef: Floats,
    cov: Floats,
    status: Codes,
    statistic_out: Floats,
    df_out: Floats,
    uncorrelated_out: Floats | None,
) -> None: ...
def share_chunk(
    work: Floats, start: int, stop: int, *, contrasts: Floats, part: Floats, whole: Floats, share_out: Floats
) -> None: ...
def type_two_chunk(
    work: Floats, start: int, stop: int, *, own: Indices, above: Indices, cov: Floats, contrasts_out: Floats
) -> None: ...
def fingerprint_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    y: Floats,
    keep: Codes | None,
    starts: Indices,
    sizes: Indices,
    fingerprint_out: Floats,
) -> None: ...
