"""Ridge regression of many series at once, from their normal equations.

For ``columns [series, column, time]`` and ``target [series, time]``, the Gram matrix is
``gram [series, column, column]`` and their products are ``moment [series, column]``. Each slope has
a normal prior with a ``precision`` (the ridge penalty) and a ``mean``. Both broadcast against
``moment``.
"""

from __future__ import annotations

import numpy as np


def normal_equations(
    columns: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix and the moment, with ``weights [series, time]`` for the steps.

    The products are formed in the precision of the inputs, and returned in double precision.
    """
    if weights is not None:
        roots = np.sqrt(weights)
        columns, target = columns * roots[..., None, :], target * roots
    # BLAS forms only half of a matrix's product with its own transpose.
    gram, moment = columns @ columns.mT, columns @ target[..., None]
    return gram.astype(float), moment[..., 0].astype(float)


def ridge_slopes(
    gram: np.ndarray, moment: np.ndarray, precision: np.ndarray | float, rounding: float = 0.0
) -> np.ndarray:
    """Return the slopes ``[series, column]``, shrunk towards zero."""
    return np.linalg.solve(penalised(gram, precision, rounding), moment[..., None])[..., 0]


def posterior(
    gram: np.ndarray,
    moment: np.ndarray,
    precision: np.ndarray | float,
    mean: np.ndarray | float = 0.0,
    rounding: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and their covariance, for normal equations in units of the noise."""
    root = inverse_root(penalised(gram, precision, rounding))
    covariance = root.mT @ root
    return (covariance @ (moment + precision * mean)[..., None])[..., 0], covariance


def inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return the ``root`` for which ``root.mT @ root`` is the inverse of each matrix.

    The matrices are positive definite, so this is quicker than a general inverse.
    """
    from scipy.linalg.lapack import dtrtri

    try:
        root = np.linalg.cholesky(matrices)  # unlike SciPy's, this releases the GIL
    except np.linalg.LinAlgError:  # rounding error has outweighed the penalty
        if len(matrices) > 1:
            return np.vstack(list(map(inverse_root, matrices[:, None])))
        values, vectors = np.linalg.eigh(matrices)
        return vectors.mT / np.sqrt(np.abs(values).clip(1e-12 * values.max()))[..., None]
    for number, factor in enumerate(root):
        root[number] = dtrtri(factor.T, overwrite_c=True)[0].T
    return root


def penalised(gram: np.ndarray, precision: np.ndarray | float, rounding: float = 0.0) -> np.ndarray:
    """Return a copy of the Gram matrix with the precision added to its diagonal.

    The diagonal also grows by the share ``rounding``, which keeps a matrix that was formed in
    single precision positive definite.
    """
    matrix = gram.astype(float)
    diagonal = np.einsum("...cc->...c", matrix)
    diagonal += precision + rounding * diagonal
    return matrix
