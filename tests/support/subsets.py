"""Hard matrices for subset selection, and their right answers by brute force."""

from itertools import combinations

import numpy as np
import pandas as pd

import pyomo_ident as pi
from support.matrices import correlated

KINDS = ["correlated", "near_singular", "singular", "twins", "unlike_lengths", "whole_numbers"]


def hard_matrix(kind, seed, columns=12):
    """A matrix of rank 6 at least."""
    rng = np.random.default_rng(seed)
    array = correlated(seed, columns + 2, columns)
    if kind == "near_singular":
        left, _, right = np.linalg.svd(array, full_matrices=False)
        array = left * 10.0 ** (-1.1 * np.arange(columns)) @ right
    elif kind == "singular":
        array = array[:6]
    elif kind == "twins":
        array[:, 1], array[:, 2] = -2 * array[:, 0], 0.0
        array[:, 3] = array[:, 4] + 1e-6 * array[:, 3]
    elif kind == "unlike_lengths":
        array *= 10 ** rng.uniform(-5, 5, columns)
    elif kind == "whole_numbers":  # many subsets tie
        array = np.hstack([np.eye(6), rng.integers(-1, 2, (6, columns - 6))])
    return array


def brute_force(array, k, criterion, allowed=lambda subset: True):
    """The allowed regular subsets and their log det or log least eigenvalue, best first."""
    subsets = np.array([each for each in combinations(range(array.shape[1]), k) if allowed(each)])
    if not len(subsets):
        return [], np.array([])
    lengths = np.linalg.norm(array, axis=0)
    unit = array / np.where(lengths > 0, lengths, 1)
    _, singular, right = np.linalg.svd(unit.T[subsets].transpose(0, 2, 1), full_matrices=False)
    regular = singular[:, -1] > 1e-8
    subsets, singular, right = subsets[regular], singular[regular], right[regular]
    if criterion == "D":
        scores = 2 * np.log(singular * lengths[subsets]).sum(axis=1)
    elif criterion == "E":  # the largest singular value of the inverse keeps its digits
        inverses = right / singular[:, :, None] / lengths[subsets][:, None, :]
        scores = -2 * np.log(np.linalg.norm(inverses, 2, axis=(1, 2)))
    else:
        scores = 2 * np.log(singular[:, -1])
    order = np.argsort(-scores)
    return [tuple(each) for each in subsets[order].tolist()], scores[order]


def as_scores(values, criterion):
    """Put the values that users see on the scale of `brute_force`."""
    values = np.asarray(values, dtype=float)
    return values if criterion == "D" else np.log(values) * (1 if criterion == "E" else -2)


def reference_matrix(folder, name):
    """The E. coli sensitivities, or a matrix whose S'S is a published covariance."""
    if name == "ecoli":
        frame = pd.read_csv(folder / "subset" / "ecoli_sensitivity.csv").select_dtypes("number")
    else:
        gram = np.loadtxt(folder / "subset" / f"{name}.csv", delimiter=",")
        frame = pd.DataFrame(np.linalg.cholesky(gram).T)
    return pi.Sensitivity(frame)
