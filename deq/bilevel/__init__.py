"""Tune hyperparameters through the solution of an inner minimisation."""

from deq.bilevel.hoag import HOAG
from deq.bilevel.loop import History, Record, optimize
from deq.bilevel.sparse import SparseMatrix

__all__ = ["HOAG", "History", "Record", "SparseMatrix", "optimize"]
