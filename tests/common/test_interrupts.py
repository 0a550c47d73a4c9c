"""Signals wait until all ranks can stop."""

import signal

import pytest
from mpi4py import MPI

from mcsflow.common.interrupts import Interrupts, Terminated, stopping_in_order


@pytest.mark.parallel([1, 2])
def test_sigterm_waits_for_the_next_check_however_often_it_comes():
    comm = MPI.COMM_WORLD
    reached = []
    with stopping_in_order(comm):
        with Interrupts(comm) as interrupts:
            interrupts.check()
            if comm.rank == 0:
                signal.raise_signal(signal.SIGTERM)
                signal.raise_signal(signal.SIGTERM)
        reached.append("between two checks")
        with pytest.raises(Terminated), Interrupts(comm) as interrupts:
            interrupts.check()
        with Interrupts(comm) as interrupts:
            interrupts.check()
        reached.append("the checkpoint")
    assert reached == ["between two checks", "the checkpoint"]
    assert not callable(signal.getsignal(signal.SIGTERM))
