import pytest

from tests.support.browser import open_browser
from tests.support.programs import Lab


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="session")
def shared_browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def browser(shared_browser):
    yield shared_browser
    shared_browser.get("about:blank")
    for log in ("browser", "performance"):
        shared_browser.get_log(log)
