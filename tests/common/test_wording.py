import threading

from common.errors import log
from common.wording import quietly


def test_quiet_work_silences_its_own_thread_alone(caplog):
    with quietly():
        log.warning("unsaid")
        (other := threading.Thread(target=log.warning, args=["said"])).start()
        other.join()
    log.warning("afterwards")
    assert caplog.messages == ["said", "afterwards"]
