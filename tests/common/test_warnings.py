"""Warnings under MPI."""

import warnings

import pytest
from mpi4py import MPI

from mcsflow.common.parallel import warn


@pytest.mark.parallel([1, 2])
def test_a_warning_is_shown_once_and_raised_everywhere():
    comm = MPI.COMM_WORLD
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warn(comm, "coarse")
    assert [(str(w.message), w.filename) for w in shown] == [("coarse", __file__)] * (
        comm.rank == 0
    )
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="coarse"):
        warnings.simplefilter("error")
        warn(comm, "coarse")
