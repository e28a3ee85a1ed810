"""Read the live page as its user does."""

import re

from selenium.common.exceptions import TimeoutException
from selenium.webdriver.support.wait import WebDriverWait


def address_of(program):
    return program.expect("The live page").split()[-1]


def until(browser, script):
    return _once(browser, lambda: browser.execute_script(f"return {script}"))


def text_of(browser, part):
    return browser.execute_script("return document.getElementById(arguments[0]).innerText", part)


def until_shown(browser, **patterns):
    """Each part of the page, by its id, must match its pattern."""
    _once(browser, lambda: all(re.search(x, text_of(browser, id)) for id, x in patterns.items()))


def node_rows(browser):
    """Each one's name, state and colour."""
    return browser.execute_script(
        "return [...document.querySelectorAll('#nodes tr')].map("
        "({cells}) => [cells[0].innerText, cells[1].innerText, cells[1].className])"
    )


def _once(browser, is_so):
    try:
        return WebDriverWait(browser, 90, 0.25).until(lambda _: is_so())
    except TimeoutException:
        raise AssertionError(browser.execute_script("return document.body.innerText")) from None
