"""Confidence intervals that allow for residuals correlated in time and between outputs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

CONFIDENCE = 0.95
_BLOCK_COUNTS = (5, 10)


class Uncertainty(NamedTuple):
    """Half-widths in units of the parameters' scales, and the correlation of their errors."""

    half_width: Float[np.ndarray, " parameters"]
    correlation: Float[np.ndarray, "parameters parameters"]


def estimate_uncertainty(
    jacobian: Float[np.ndarray, "rows parameters"], residuals: Float[np.ndarray, " rows"]
) -> Uncertainty:
    """Take the widest of the textbook interval and those of two block jackknives.

    The textbook interval assumes independent residuals, which plant data never have. A
    jackknife refits the linearized problem without each fifth, or tenth, of the record in turn, so
    it only assumes that those blocks are independent.
    """
    size = jacobian.shape[1]
    # The ridge is far too weak to narrow an interval. It only keeps the covariance finite.
    root = np.linalg.inv(np.linalg.qr(np.vstack([jacobian, 1e-3 * np.eye(size)]), mode="r"))
    covariance = root @ root.T
    deviation = np.sqrt(np.diag(covariance))
    inflation = max(1.0, float(residuals @ residuals) / max(len(residuals) - size, 1))
    textbook = stdtrit(max(len(residuals) - size, 1), 0.5 + CONFIDENCE / 2) * deviation
    jackknives = [_jackknife(jacobian, residuals, count) for count in _BLOCK_COUNTS]
    half_width = np.max([textbook * np.sqrt(inflation), *jackknives], axis=0)
    correlation = covariance / np.outer(deviation, deviation)
    return Uncertainty(half_width, correlation)


def _jackknife(jacobian: np.ndarray, residuals: np.ndarray, count: int) -> np.ndarray:
    size, count = jacobian.shape[1], min(count, len(residuals))
    if count < 2:
        return np.full(size, np.inf)
    blocks = np.array_split(np.column_stack([jacobian, residuals]), count)
    blocks = [np.linalg.qr(block, mode="r") for block in blocks]
    # A prior keeps in place the parameters that only the omitted block determines.
    anchor = np.eye(size, size + 1)
    shifts = []
    for omitted in range(count):
        rows = np.vstack([*blocks[:omitted], *blocks[omitted + 1 :], anchor])
        shifts.append(np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0])
    return stdtrit(count - 1, 0.5 + CONFIDENCE / 2) * np.sqrt((count - 1) * np.var(shifts, axis=0))
