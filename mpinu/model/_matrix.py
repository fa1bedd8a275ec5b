"""Walks on a user's matrix, described as a job so that they checkpoint and resume like any other."""

from dataclasses import dataclass

from mpinu.model._keys import Section, key


@dataclass(frozen=True, kw_only=True)
class Matrix(Section):
    """The matrix, and what to estimate of it."""

    table = "matrix"
    file: str = key("the file that holds M, or the D of M = 1 − κD")
