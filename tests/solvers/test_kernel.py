"""The kernel at every width, on threads, and when it is interrupted."""

import queue
import signal
import threading
import time

import pytest
import torch
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers.kernel import batch
from gridlayers.solvers.kernel.layout import ITERATIONS
from tests.layer.grids import dispatch, random_grid, starting


def answer(solver="auto"):
    grid = random_grid(3, snapshots=44)
    capacities = starting(grid)
    result = dispatch(grid, 4, capacities, solver=solver)
    assert (result.status == gl.Status.SOLVED).all()
    (result.cost + 400 * result.emissions).sum().backward()
    return result.cost, capacities["lines"].grad


@pytest.mark.slow
def test_eight_lanes_on_any_cpu(monkeypatch):
    monkeypatch.setattr(batch, "native_width", lambda: 8)
    assert [batch.lane_width(size) for size in (1, 2, 4, 5, 32)] == [1, 4, 4, 8, 8]
    assert_close(answer(), answer("piqp"), rtol=1e-6, atol=1e-4)


def test_threads_give_the_same_bits(monkeypatch):
    alone, started = answer(), []
    monkeypatch.setattr(batch, "_LEAST_SHARE", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t), start(t)))
    assert_close(answer(), alone, rtol=0, atol=0)
    assert started


@pytest.fixture
def works(monkeypatch):
    """The work arrays, by the identity of the table that the kernel is given for them."""
    found, take = {}, batch.Kernel._take

    def noted(kernel, width):
        work = take(kernel, width)
        found[id(work.table)] = work.fields
        return work

    monkeypatch.setattr(batch.Kernel, "_take", noted)
    return found


def test_ctrl_c_stops_a_batch_between_its_groups(monkeypatch, works):
    grid = random_grid(3, snapshots=44)
    layer, scenarios = gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4).batch()
    expected, solve, unfinished = layer(scenarios).cost, batch.run_groups, queue.Queue()

    def interrupted(*arguments):
        work, groups, iterations = works[id(arguments[2])], arguments[4], arguments[7][ITERATIONS]
        if len(groups):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            deadline = time.monotonic() + 30
            while not work.stop[0] and time.monotonic() < deadline:
                time.sleep(0.01)
        solve(*arguments)
        unfinished.put(not iterations.any())

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(batch, "_BRIEF", 0)
        patch.setattr(batch, "run_groups", interrupted)
        layer(scenarios)
    assert unfinished.get(timeout=60) and unfinished.get(timeout=60)
    assert_close(layer(scenarios).cost, expected)


def test_ctrl_c_stops_one_long_solve_between_its_iterations(monkeypatch, works):
    grid = gl.cases.synthetic(60, 10)
    layer = gl.DispatchLayer(grid, 240, warm_start=False)
    scenarios, solve, done = gl.ScenarioDataset(grid, 240).batch(), batch.run_groups, []
    layer(scenarios)

    def interrupt(work):
        """Wait for the first iteration."""
        deadline = time.monotonic() + 30
        while not work.centring.any() and time.monotonic() < deadline:
            time.sleep(0.001)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def watched(*arguments):
        work, groups, iterations = works[id(arguments[2])], arguments[4], arguments[7][ITERATIONS]
        if len(groups):
            work.centring[:] = 0.0
            threading.Thread(target=interrupt, args=(work,)).start()
        solve(*arguments)
        done.append(iterations[0])

    monkeypatch.setattr(batch, "_BRIEF", 0)
    monkeypatch.setattr(batch, "run_groups", watched)
    with pytest.raises(KeyboardInterrupt):
        layer(scenarios)
    assert 0 < done[-1] < layer.statistics.iterations


@pytest.mark.parametrize("solver", ["auto", "piqp"])
@pytest.mark.parametrize(("holding_cost", "hours"), [(2.0, 0.0), (-2.0, 4.0)])
def test_a_variable_in_no_row_rests_on_its_bound_and_moves_with_it(solver, holding_cost, hours):
    """In a single period, the level of cyclic storage is in no equation."""
    battery = {"capacity": 10, "max_hours": 4, "cyclic": True, "holding_cost": holding_cost}
    grid = gl.Grid(
        ["a"],
        loads=gl.Loads("town", bus="a", demand=50),
        generators=gl.Generators("gas", bus="a", capacity=100, marginal_cost=30),
        storage_units=gl.StorageUnits("battery", bus="a", charge_efficiency=0.9, **battery),
    )
    size = torch.tensor([10.0], dtype=torch.float64, requires_grad=True)
    result = gl.DispatchLayer(grid, solver=solver)({}, {"storage_units": size})
    assert result.state_of_charge.item() == pytest.approx(10 * hours, abs=1e-6)
    for output, slope in ((result.state_of_charge, hours), (result.cost, holding_cost * hours)):
        (found,) = torch.autograd.grad(output.sum(), size, retain_graph=True)
        assert found.item() == pytest.approx(slope, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(("periods", "cycles"), [(48, 1), (49, 1), (50, 1), (100, 2), (120, 3)])
def test_a_cycle_fills_in_only_the_rows_that_close_it(periods, cycles):
    """A column of the factor spans two cuts of the horizon and the cycle, two stores to a block."""
    names = [f"store {number}" for number in range(40)]
    years = [2030 + period * cycles // periods for period in range(periods)]
    units = {"capacity": 1, "max_hours": 4, "cyclic": True, "per_investment_period": cycles > 1}
    grid = gl.Grid(
        ["a"],
        snapshots=gl.Snapshots(range(periods), investment_period=years),
        loads=gl.Loads("town", bus="a", demand=50),
        generators=gl.Generators("gas", bus="a", capacity=100, marginal_cost=30),
        storage_units=gl.StorageUnits(names, bus="a", **units),
    )
    kernel = gl.DispatchLayer(grid, periods)._compiled.cone_layer.solver.kernel
    start, longest_piece = kernel.structure.column_start, 12  # Each period adds the bus's balance.
    assert (start[1:] - start[:-1]).max() <= 3 * len(names) // 2 + longest_piece + 1
