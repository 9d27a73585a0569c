"""The bounds on work in flight. No test sleeps: each waits for an event, or uses futures that are done."""

import threading
import weakref
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing

import pytest

from lrat_video.base.workers import Limit, prefetch_in_thread, results_in_order

# Seconds after which a wait counts as a deadlock.
PATIENCE = 30


class Payload:
    """Stands for a large item. A weak reference tells when it is freed."""


class WatchedLimit(Limit):
    """Tells the test when a thread has found no slot free."""

    def __init__(self, maximum):
        super().__init__(maximum)
        self.waits = threading.Semaphore(0)

    def acquire(self, timeout=None):
        if super().acquire(timeout=0):
            return True
        self.waits.release()
        return super().acquire(timeout)


def finished(result):
    future = Future()
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)
    return future


def numbers(count, log):
    """Yield so many numbers and then fail. Each number, and the generator's end, is added to the log."""
    try:
        for number in range(count):
            log.append(number)
            yield number
        raise ValueError("the end")
    finally:
        log.append("closed")


def take_all_slots(limit):
    count = 0
    while limit.acquire(timeout=0):
        count += 1
    return count


def test_results_keep_their_order_when_the_first_is_the_last_to_finish():
    last_has_run = threading.Event()

    def work(number):
        if number == 0:
            assert last_has_run.wait(PATIENCE)
        if number == 4:
            last_has_run.set()
        return number

    with ThreadPoolExecutor(2) as pool:
        results = results_in_order(lambda number: pool.submit(work, number), range(5), max_in_flight=5)
        assert list(results) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("max_in_flight", [1, 3, 20])
def test_no_more_are_submitted_than_may_be_in_flight(max_in_flight):
    submitted = []

    def submit(number):
        submitted.append(number)
        return finished(number)

    counts = [len(submitted) for _ in results_in_order(submit, range(8), max_in_flight)]
    assert counts == [min(number + max_in_flight, 8) for number in range(8)]


def test_a_failure_comes_after_the_results_before_it():
    results = results_in_order(finished, [0, 1, ValueError("third"), 3], max_in_flight=4)
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(ValueError, match="third"):
        next(results)


def test_a_submitted_item_is_not_held_while_the_next_is_made():
    alive = weakref.WeakSet()

    def make(_):
        assert not alive
        payload = Payload()
        alive.add(payload)
        return payload

    assert len(list(results_in_order(lambda _: finished(None), map(make, range(4)), max_in_flight=2))) == 4


def test_a_limit_counts_its_slots():
    limit = Limit(3)
    with limit:
        assert take_all_slots(limit) == 2
    assert take_all_slots(limit) == 1


def test_closing_a_limit_cancels_a_wait():
    limit = WatchedLimit(0)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(limit.acquire, PATIENCE)
        assert limit.waits.acquire(timeout=PATIENCE)
        limit.close()
        assert isinstance(waiting.exception(PATIENCE), CancelledError)


@pytest.mark.parametrize("length", [0, 16, 17])
@pytest.mark.parametrize("count", [0, 1, 20])
def test_prefetching_yields_every_item(count, length):
    assert list(prefetch_in_thread((number for number in range(length)), count)) == list(range(length))


@pytest.mark.parametrize("count", [0, 1, 20])
def test_prefetching_raises_an_error_after_the_items_before_it(count):
    taken = []
    with pytest.raises(ValueError, match="the end"):
        taken.extend(prefetch_in_thread(numbers(51, []), count))
    assert taken == list(range(51))


@pytest.mark.parametrize("count", [0, 1, 20])
def test_prefetching_starts_when_asked_and_stops_when_closed(count):
    log = []
    threads_before = set(threading.enumerate())
    with closing(prefetch_in_thread(numbers(1000, log), count)) as items:
        assert not log
        assert next(items) == 0
    assert log.pop() == "closed"
    assert len(log) <= count + 2
    assert set(threading.enumerate()) <= threads_before


def test_the_next_item_is_made_while_the_consumer_has_one_and_none_is_held():
    second_is_made = threading.Event()

    def payloads():
        yield Payload()
        second_is_made.set()
        yield Payload()

    with closing(prefetch_in_thread(payloads(), count=1)) as items:
        first = weakref.ref(next(items))
        assert second_is_made.wait(PATIENCE)
        assert first() is None


def test_prefetching_makes_an_item_only_when_it_has_a_slot_and_stops_while_it_waits():
    log = []
    limit = WatchedLimit(2)
    with closing(prefetch_in_thread(numbers(9, log), count=1, limit=limit)) as items:
        assert next(items) == 0
        for number in (1, 2, 3):
            assert next(items) == number
            assert limit.waits.acquire(timeout=PATIENCE)
            assert log[-1] == number
            if number < 3:
                limit.release()
    assert log == [0, 1, 2, 3, "closed"]
