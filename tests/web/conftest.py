"""Headless Chromium in front of a real service with simulated agents."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

# The first capture may have to wait for the receiver's one-off compile, on a busy machine.
PATIENCE_MS = 200_000


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("no chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        # Only loopback resolves, so the browser's own background requests go nowhere.
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        running = playwright.chromium.launch(executable_path=program, args=[rules])
        yield running
        running.close()


@pytest.fixture
def visitor(browser, testbed):
    """A tab with no token. It may raise no script error and ask nothing of another host."""
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.set_default_timeout(PATIENCE_MS)
    errors, urls = [], []
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", lambda line: "Content Security" in line.text and errors.append(line.text))
    page.on("request", lambda request: urls.append(request.url))
    page.on("dialog", lambda dialog: dialog.accept())
    yield page
    page.close()
    testbed.client.stop_all()  # a campaign left running would hold up the next test
    assert errors == []
    assert all(url.removeprefix("blob:").startswith(testbed.url) for url in urls)
    assert not any(testbed.token in url.partition("#")[0] for url in urls)


@pytest.fixture
def page(visitor, testbed):
    """A tab opened at the address that `testbed serve` prints."""
    visitor.goto(f"{testbed.url}/#token={testbed.token}")
    expect(visitor.locator("#nodes")).to_contain_text("destination")
    return visitor
