"""The covariance side of a Kalman filter. Q is the process noise, and r holds the readings' variances."""

import numpy as np
from scipy.linalg.lapack import dposv

from controller_service.models.model import Array, ModelError


def propagate(P: Array, F: Array, Q: Array) -> Array:
    # Equation 6: P = F P F' + Q
    return np.asarray(F.dot(P).dot(F.T) + Q)


def gain(P: Array, H: Array, r: Array) -> Array:
    # Equation 7: K = P H' (H P H' + R)^-1
    HP = H.dot(P)
    _, solved, failed = dposv(_plus_diagonal(HP.dot(H.T), r), HP)  # by Cholesky's method
    if failed:
        raise ModelError("the filter's covariance is no longer positive")
    return np.asarray(solved.T)


def correct(P: Array, K: Array, H: Array, r: Array) -> Array:
    """Joseph's form, which stays positive semidefinite in spite of rounding."""
    # Equation 8: P = (I - K H) P (I - K H)' + K R K'
    J = _plus_diagonal(-K.dot(H), 1.0)
    P = J.dot(P).dot(J.T) + (K * r).dot(K.T)
    return np.asarray((P + P.T) / 2)


def variances(P: Array, H: Array) -> Array:
    """The diagonal of H P H'."""
    return np.asarray((H.dot(P) * H).sum(axis=1))


def steady_gain(F: Array, H: Array, Q: Array, r: Array) -> Array:
    return gain(steady_prior(F, H, Q, r), H, r)


def steady_prior(F: Array, H: Array, Q: Array, r: Array) -> Array:
    """Where equations 6 to 8 settle. By doubling, which unlike a Riccati solver allows a state that no sensor shows."""
    A, G, P = F.T, H.T / r @ H, Q
    for _ in range(16):  # each pass doubles the samples for which the filter has run
        W = np.linalg.inv(np.eye(len(F)) + G @ P)
        A, G, P = A @ W @ A, G + A @ W @ G @ A.T, P + A.T @ P @ W @ A
    return P


def _plus_diagonal(square: Array, diagonal: Array | float) -> Array:
    """In place."""
    square.flat[:: len(square) + 1] += diagonal
    return square
