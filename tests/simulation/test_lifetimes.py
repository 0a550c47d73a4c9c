"""A long sweep keeps its memory level, and Ctrl-C leaves the solver usable."""

import ctypes
import gc
import itertools
import logging
import signal
import subprocess
import sys
import weakref

import firedrake as fd
import pytest
from cases import cavity
from samples import assert_same_flow, distorted_cube

import mcsflow as mf
from mcsflow.backend import garbage
from mcsflow.backend.garbage import release_memory
from mcsflow.discretisation.operators.a_block import ABlock


class Heap(ctypes.Structure):
    """glibc's mallinfo2. Unlike the resident size, it counts no gaps between the blocks."""

    _fields_ = [(f"field{i}", ctypes.c_size_t) for i in range(10)]


def growth(work, times):
    """The bytes by which all ranks' heaps grow during `work`, once it has warmed up."""
    mallinfo, sizes = ctypes.CDLL(None).mallinfo2, []
    mallinfo.restype = Heap
    for count in (5, times):
        for _ in range(count):
            work()
        gc.collect()
        release_memory(fd.COMM_WORLD)
        sizes.append(fd.COMM_WORLD.allreduce(mallinfo().field4 + mallinfo().field7))
    return sizes[1] - sizes[0]


@pytest.mark.parallel(2)
def test_forty_set_ups_and_further_solves_keep_memory_level():
    mesh, slope = fd.UnitCubeMesh(5, 5, 5), fd.Constant(0)
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(mesh, 1 + slope * fd.SpatialCoordinate(mesh)[0], None, sides)
    kept, slopes = mf.StokesSolver(problem, rtol=0.1), itertools.cycle([0, 0, 1, 1])

    def solve_again():
        slope.assign(next(slopes))
        kept.solve()

    # One vector that is lost each time would come to 3 MB.
    assert growth(lambda: mf.StokesSolver(problem, rtol=0.1).solve(), 40) < 1.2e6
    assert growth(solve_again, 40) < 1.2e6


def test_dropped_flows_are_freed_without_waiting_for_python(monkeypatch):
    solver = mf.StokesSolver(cavity(distorted_cube()))
    monkeypatch.setattr(garbage, "LARGE", 300)
    gc.disable()
    try:
        flow = solver.solve()
        velocity = weakref.ref(flow.velocity.subfunctions[0])
        del flow
        assert velocity() is not None
        for _ in range(2):
            solver.solve()
        assert velocity() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("switch", [gc.enable, gc.disable])
def test_a_large_solve_leaves_pythons_collector_as_it_was(switch, monkeypatch):
    monkeypatch.setattr(garbage, "LARGE", 1)
    problem = cavity(distorted_cube())
    switch()
    try:
        mf.solve(problem)
        with pytest.raises(mf.ConvergenceError):
            mf.solve(problem, solver_parameters={"ksp_max_it": 1})
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()


@pytest.fixture
def press_at_iteration_ten():
    class Press(logging.Handler):
        def emit(self, record):
            if "iteration 10" in record.getMessage():  # which only rank 0 reports
                log.removeHandler(self)
                signal.raise_signal(signal.SIGINT)

    log, before = (
        logging.getLogger("mcsflow"),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    log.setLevel("INFO")
    yield lambda: log.addHandler(Press())
    log.setLevel("NOTSET")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parallel([1, 2])
def test_ctrl_c_stops_all_ranks_and_leaves_the_solver_usable(press_at_iteration_ten, caplog):
    problem = cavity(distorted_cube(4))
    for options in (None, {"ksp_error_if_not_converged": None}):
        solver = mf.StokesSolver(problem, solver_parameters=options)
        press_at_iteration_ten()
        caplog.clear()
        with pytest.raises(KeyboardInterrupt):
            solver.solve()
        assert "iteration 20" not in caplog.text
        flow = solver.solve()
        assert "set-up" not in flow.report.phases
        assert flow.report.iterations > 20
        assert_same_flow(flow, mf.solve(problem), 1e-12)


def test_a_second_ctrl_c_does_not_wait(press_at_iteration_ten, monkeypatch):
    def press_twice(*_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    solver = mf.StokesSolver(cavity(distorted_cube()))
    first = solver.solve()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ABlock, "multAdd", press_twice)  # inside PETSc
        solver.solve()
    assert_same_flow(solver.solve(), first, 1e-12)


@pytest.mark.parallel(2)
def test_time_steps_keep_memory_level():
    mesh, t = fd.UnitCubeMesh(4, 4, 4), fd.Constant(0)
    sides = {1: mf.Inflow(fd.sin(t)), 2: mf.Windkessel(1, 1, 1), (3, 4, 5, 6): mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, 1e-2, None, sides)
    run = mf.evolve(problem, dt=0.5, until=100, time=t)
    assert growth(lambda: next(run), 30) < 6e5  # One lost vector a step would be 1.3 MB.


def test_a_script_ends_though_one_rank_is_left_with_an_object():
    script = """if True:
        import firedrake as fd, mcsflow as mf
        mf.paper.mesh(0)
        vector = fd.PETSc.Vec().createMPI(2)
        if fd.COMM_WORLD.rank == 0:  # as if its holder had been freed later, and on this rank only
            vector.destroy()
        del vector
    """
    ended = subprocess.run(["mpiexec", "-n", "2", sys.executable, "-c", script])
    assert ended.returncode == 0
