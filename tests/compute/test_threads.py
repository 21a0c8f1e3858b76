import multiprocessing
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dwireg_workflows._compute.threads import (
    current_team,
    parallel_map,
    parallel_sum,
    pipeline,
    run_parallel,
    side_by_side,
    use_threads,
)


def test_order_is_kept_and_errors_are_raised_from_any_thread():
    with use_threads(3):
        assert parallel_map(lambda n: parallel_map(abs, [n, -n]), range(50)) == [[n, n] for n in range(50)]
        for first in 0, -20, -39:
            with pytest.raises(ZeroDivisionError):
                parallel_map(lambda n: 1 / n, range(first, first + 40))
        assert current_team().spare == 2


def test_a_pipeline_uses_each_item_in_order_while_the_next_is_made():
    used, meeting = [], threading.Barrier(2, timeout=30)

    def items():
        for number in range(5):
            yield number
            meeting.wait()

    with use_threads(2):
        pipeline(items(), lambda number: (meeting.wait(), used.append(number)))
    assert used == [0, 1, 2, 3, 4]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 3000), st.integers(1, 500), st.integers(1, 9))
def test_ranges_cover_every_item_once_and_sums_do_not_depend_on_the_threads(count, grain, threads):
    values, visited = np.random.default_rng(count).normal(size=count), []

    def total():
        return parallel_sum(lambda start, stop: values[start:stop].sum(), count, grain=grain)

    with use_threads(threads):
        run_parallel(lambda start, stop: visited.extend(list(range(start, stop))), count, grain=grain)
        shared = total()
    assert sorted(visited) == list(range(count))
    assert shared == total() == pytest.approx(values.sum())


def test_nested_work_never_exceeds_the_team():
    inside, counts = set(), []

    def leaf(key):
        inside.add(key)
        counts.append(len(inside))
        time.sleep(0.002)
        inside.remove(key)

    with use_threads(3):
        parallel_map(lambda n: parallel_map(leaf, [(n, k) for k in range(3 * n)]), range(6))
    assert len(counts) == 45 and 1 < max(counts) <= 3


@pytest.mark.parametrize("order", [1, -1])
def test_nested_work_gets_the_core_of_a_thread_that_is_done(order):
    meeting = threading.Barrier(2, timeout=30)

    def long():
        deadline = time.monotonic() + 30
        while not current_team().spare and time.monotonic() < deadline:
            time.sleep(0.001)
        return side_by_side(meeting.wait, meeting.wait)

    with use_threads(2):
        assert sorted(side_by_side(*[long, list][::order])[::order][0]) == [0, 1]


def test_threads_work_again_after_a_fork():
    def meet():
        with use_threads(2):
            side_by_side(*[threading.Barrier(2, timeout=30).wait] * 2)

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
