"""Browsers are slow to start and pages slow to write, so a module's tests share one tab, and all tests share pages."""

import os

import pytest

import bmsim
from tests.webpage.visit import PHONE, Visit


def _without(browser, reason):
    if os.environ.get("BMSIM_REQUIRE_BROWSER"):
        pytest.fail(f"the page cannot be tested in {browser}: {reason}", pytrace=False)
    pytest.skip(f"the page was not tested in {browser}: {reason}")


@pytest.fixture(scope="module")
def noise():
    """What the pages have logged or requested."""
    return []


@pytest.fixture(scope="module")
def chromium_tab(noise):
    try:
        from studies.browser import MISSING, chromium, find_chromium
    except ModuleNotFoundError as error:
        _without("Chromium", f'{error}. Run pip install -e ".[dev]"')
    if not find_chromium():
        _without("Chromium", MISSING)
    with chromium() as browser:
        tab = browser.new_page()
        tab.on("console", lambda message: noise.append(message.text))
        tab.on("pageerror", lambda error: noise.append(str(error)))
        tab.on("request", lambda request: request.is_navigation_request() or noise.append(request.url))
        yield tab


@pytest.fixture(scope="module")
def firefox_tab(noise):
    try:
        from tests.webpage import firefox
    except ModuleNotFoundError as error:
        _without("Firefox", f'{error}. Run pip install -e ".[dev]"')
    if not firefox.find_firefox():
        _without("Firefox", firefox.MISSING)
    with firefox.firefox_tab(noise) as tab:
        yield tab


@pytest.fixture
def tab(chromium_tab):
    return chromium_tab


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """The page of a bundled name or a scenario, written once for each set of options."""
    pages = {}

    def path_of(scenario, **options):
        key = (scenario, repr(options))
        if key not in pages:
            if isinstance(scenario, str):
                scenario = bmsim.load(scenario)
                options = {"currency": "€"} | options
            pages[key] = bmsim.page(scenario, tmp_path_factory.mktemp("page"), **options)
        return pages[key]

    return path_of


@pytest.fixture
def visit(tab, noise, written):
    """Opens a page, by default on a phone. The test fails if the page logs anything or makes a request."""

    def open_(scenario, address="", screen=PHONE, **options):
        page = Visit(tab)
        page.open(written(scenario, **options).as_uri(), address, screen)
        return page

    noise.clear()
    yield open_
    assert noise == []
