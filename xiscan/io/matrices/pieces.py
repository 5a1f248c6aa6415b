"""Moved."""

from xiscan.io.matrices.staging import Piece as Piece
from xiscan.io.matrices.staging import Retype as Retype
from xiscan.io.matrices.staging import join_sparse as join_sparse
