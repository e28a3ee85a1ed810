import threading
import weakref

import pytest

from common.errors import RadioError
from hardware.deadline import DeadlineWorker
from tests.support.radios import wait_until


@pytest.fixture
def worker():
    worker = DeadlineWorker(lambda error: RadioError(f"explained {error}"), RadioError("hung"))
    yield worker
    worker.stop()


def test_a_late_call_blocks_the_next_and_is_undone_when_it_returns(worker):
    released, done = threading.Event(), []
    with pytest.raises(RadioError, match="hung"):
        worker.call(lambda: released.wait(20), 0.01, lambda: done.append("undo"))
    with pytest.raises(RadioError, match="hung"):
        worker.call(lambda: done.append("refused"), 20, list)
    released.set()
    wait_until(lambda: not worker.stuck)
    worker.call(lambda: done.append("next"), 20, list)
    assert done == ["undo", "next"]


def test_a_vendors_own_timeout_is_not_taken_for_a_hang(worker):
    def job():
        raise TimeoutError("by the vendor")

    with pytest.raises(RadioError, match="explained by the vendor"):
        worker.call(job, 20, list)
    assert not worker.stuck


def test_an_error_keeps_no_vendor_object_alive(worker):
    references = []

    def job():
        buffer = threading.Event()
        references.append(weakref.ref(buffer))
        raise RadioError("failed")

    with pytest.raises(RadioError) as kept:
        worker.call(job, 20, list)
    worker.call(list, 20, list)
    assert str(kept.value) == "failed"
    assert references[0]() is None
