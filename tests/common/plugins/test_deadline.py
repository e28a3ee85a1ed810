import threading
import weakref

import pytest

from common.errors import PluginError
from common.plugins.deadline import Deadline


@pytest.fixture
def deadline():
    return Deadline("It", "Wait.")


def test_a_late_call_blocks_the_next_until_it_is_over(deadline):
    released, threads = threading.Event(), []
    with pytest.raises(PluginError, match=r"has not returned in 0\.1 s"):
        deadline.call(lambda: threads.append(threading.current_thread()) or released.wait(20), 0.1)
    with pytest.raises(PluginError, match="has not returned"):
        deadline.call(lambda: threads.append("refused"), 20)
    released.set()
    threads[0].join(20)
    assert (deadline.call(lambda: "next", 20), len(threads)) == ("next", 1)


def test_a_vendors_own_timeout_is_not_taken_for_a_hang(deadline):
    def job():
        raise TimeoutError("by the vendor")

    with pytest.raises(PluginError, match="raised TimeoutError: by the vendor"):
        deadline.call(job, 20)
    assert deadline.call(lambda: "next", 20) == "next"


def test_an_error_keeps_no_vendor_object_alive(deadline):
    references = []

    def job():
        buffer = threading.Event()
        references.append(weakref.ref(buffer))
        raise OSError("failed")

    with pytest.raises(PluginError) as kept:
        deadline.call(job, 20)
    deadline.call(list, 20)
    assert str(kept.value) == "It raised OSError: failed."
    assert references[0]() is None


def test_calls_share_a_thread_unless_one_is_within_another(deadline):
    first, second = (deadline.call(threading.get_ident, 20) for _ in range(2))
    outer, inner = deadline.call(
        lambda: (threading.get_ident(), Deadline("", "").call(threading.get_ident, 20)), 20
    )
    assert threading.get_ident() != first == second == outer != inner
