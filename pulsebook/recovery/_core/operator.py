"""Φ behind one interface, whether it is an array, a sparse matrix or matrix-free."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import aslinearoperator

from pulsebook._checks import Floats, Ints, real_array
from pulsebook._windows import scatter

# An array, a SciPy sparse matrix, or anything that scipy's aslinearoperator takes.
Phi: TypeAlias = Any
# A linear map on measurements. It takes one vector, or a stack of them as rows.
RowMap: TypeAlias = Callable[[Floats], Floats]

# Whitening stores an M×M matrix and takes M³ operations.
_MOST_WHITENED = 3000
# A pass over a Φ with more entries than this takes a noticeable time.
_LARGE = 10**6


class Operator:
    """A matrix-free Φ: all that is known of it is its products with vectors."""

    def __init__(self, shape: tuple[int, int], forward: RowMap, adjoint: RowMap) -> None:
        self.shape, self._forward, self._adjoint = shape, forward, adjoint

    def forward(self, signal: Floats) -> Floats:
        return self._forward(signal)

    def adjoint(self, values: Floats) -> Floats:
        return self._adjoint(values)

    def measure(self, indices: Ints, weights: Floats) -> Floats:
        """Measure K sparse signals; the k-th has `weights` at `indices[k]`. Returns (K, M)."""
        rows = [self.forward(scatter(where, weights, self.shape[1])) for where in indices]
        return np.reshape(rows, (len(indices), self.shape[0]))

    def then(self, transform: RowMap, transpose: RowMap | None = None) -> "Operator":
        """Return TΦ, for a square T that is symmetric unless its transpose is given."""
        return Operator(
            self.shape,
            lambda signal: transform(self.forward(signal)),
            lambda values: self.adjoint((transpose or transform)(values)),
        )

    def seen(self) -> NDArray[np.bool_]:
        """Which columns are not zero."""
        return np.asarray(self.adjoint(np.random.default_rng(0).normal(size=self.shape[0])) != 0)

    def picks_samples(self) -> bool:
        """Whether each measurement is a multiple of one sample, and no two are of the same."""
        probe = np.random.default_rng(0).uniform(1, 2, self.shape[0])
        ones, firsts, squares = (self.adjoint(probe**power) for power in range(3))
        is_alone = np.allclose(ones * squares, firsts**2, rtol=1e-9, atol=0)
        return bool(is_alone and np.count_nonzero(ones) == self.shape[0])

    def gram(self) -> Floats:
        """ΦΦᵀ."""
        return np.array([self.forward(self.adjoint(row)) for row in np.eye(self.shape[0])])

    def energy(self) -> float:
        """‖Φ‖_F², estimated from random probes; it is exact for orthonormal rows."""
        probes = _probes(min(32, 2 + 4096 // self.shape[0]), self.shape[0])
        return float(np.mean([np.sum(self.adjoint(probe) ** 2) for probe in probes]))


class DenseOperator(Operator):
    """Φ held in memory, where measuring a sparse signal is a look-up of a few columns."""

    def __init__(
        self, stored: Floats, after: RowMap | None = None, back: RowMap | None = None
    ) -> None:
        """`stored` is Φᵀ with a last row of zeros, for samples beyond an open edge.

        The map `after` it, whose transpose is `back`, is applied to the columns only once some are
        looked up. For a large Φ that costs as much as a hundred products, and may never be needed.
        """
        self._stored, self._after, self._back = stored, after, back
        self.shape = stored.shape[1], len(stored) - 1

    @property
    def columns(self) -> Floats:
        if self._after:
            self._stored, self._after, self._back = self._after(self._stored), None, None
        return self._stored

    def forward(self, signal: Floats) -> Floats:
        values = signal @ self._stored[:-1]
        return self._after(values) if self._after else values

    def adjoint(self, values: Floats) -> Floats:
        return self._stored[:-1] @ (self._back(values) if self._back else values)

    def measure(self, indices: Ints, weights: Floats) -> Floats:
        return weights @ self.columns.take(indices, axis=0)

    def then(self, transform: RowMap, transpose: RowMap | None = None) -> Operator:
        after, back, transpose = self._after, self._back, transpose or transform
        if after and back:
            return DenseOperator(
                self._stored, lambda x: transform(after(x)), lambda x: back(transpose(x))
            )
        return DenseOperator(self._stored, transform, transpose)

    def gram(self) -> Floats:
        return self.columns.T @ self.columns

    def energy(self) -> float:
        if self._after and self._stored.size > _LARGE:
            # After whitening the rows are nearly orthonormal, so two probes are enough.
            return float(np.mean([np.sum(self.adjoint(p) ** 2) for p in _probes(2, self.shape[0])]))
        return float(np.vdot(self.columns, self.columns))


def as_operator(phi: Phi) -> Operator:
    """Check the user's Φ and wrap it."""
    if sparse.issparse(phi) and phi.ndim == 2:
        real_array("phi", phi.tocsr().data)
        matrix = sparse.csr_array(phi, dtype=float)
        return Operator(matrix.shape, matrix.__matmul__, matrix.T.tocsr().__matmul__)
    if hasattr(phi, "matvec"):
        return _matrix_free(phi)
    array = real_array("phi", phi)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"phi must be a matrix of shape (M, N), got shape {array.shape}")
    if array.size > _LARGE and np.count_nonzero(array) < array.size / 100:  # such as the identity
        return as_operator(sparse.csr_array(array))
    columns = np.zeros((array.shape[1] + 1, array.shape[0]))
    columns[:-1] = array.T
    return DenseOperator(columns)


def whitening(operator: Operator, variances: Floats | None = None) -> tuple[RowMap, RowMap]:
    """Return a map W, and its transpose, that makes the rows of WΦ nearly orthonormal.

    This loses nothing, as W is invertible. It makes a 0/1 mask or a badly conditioned Φ look
    like the well-behaved operators that message passing needs.
    """
    n_rows, size = operator.shape
    probe = _probes(1, n_rows)[0]
    echo = operator.forward(operator.adjoint(probe))
    power = float(probe @ echo) / n_rows
    already_orthogonal = n_rows > 8 and np.allclose(echo, power * probe, atol=1e-6 * power)
    is_uneven = variances is not None and np.ptp(variances) > 0
    if (is_uneven or not already_orthogonal) and n_rows <= _MOST_WHITENED:
        gram = operator.gram()
        # The floor keeps W from amplifying noise along directions that Φ hardly measures.
        floor = 0.01 * np.trace(gram) / n_rows
        gram[np.diag_indices(n_rows)] += floor * (1 if variances is None else variances)
        matrix = lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        return (lambda values: values @ matrix.T), (lambda values: values @ matrix)

    # Otherwise even out the one direction that commonly stands out: the response to a constant.
    direction, excess = np.zeros(n_rows), 0.0
    if not already_orthogonal and (flat := operator.forward(np.ones(size))).any():
        direction = flat / np.linalg.norm(flat)
        others = probe - direction * (direction @ probe)
        power = float(np.sum(operator.adjoint(others) ** 2) / (others @ others))
        excess = 1 - min(1.0, math.sqrt(power / np.sum(operator.adjoint(direction) ** 2)))

    def level(values: Floats) -> Floats:
        return remove(values, direction, excess) / math.sqrt(power)

    return level, level


def remove(values: Floats, direction: Floats, share: float = 1.0) -> Floats:
    """Take a `share` of the component along a unit vector out of each row of `values`."""
    part: Floats = np.multiply.outer(share * (values @ direction), direction)
    return np.subtract(values, part, out=part)


def _matrix_free(phi: Phi) -> Operator:
    linear = aslinearoperator(phi)
    n_rows, size = (int(length) for length in linear.shape)
    try:
        real_array("phi", linear.matvec(_probes(1, size)[0]))
        real_array("phi", linear.rmatvec(_probes(1, n_rows)[0]))
    except NotImplementedError:
        raise ValueError("phi has no adjoint; give the operator an rmatvec as well") from None
    return Operator(
        (n_rows, size),
        lambda signal: np.asarray(linear.matvec(signal), dtype=float),
        lambda values: np.asarray(linear.rmatvec(values), dtype=float),
    )


def _probes(count: int, length: int) -> Floats:
    """Random signs, the same every time: a method without `rng` must not depend on chance."""
    return np.where(np.random.default_rng(0).random((count, length)) < 0.5, -1.0, 1.0)
