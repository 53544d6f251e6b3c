import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")  # not longer: its event loop would be in the way of other tests
def browser(tool):
    with sync_playwright() as playwright:
        no_lookups = "--host-resolver-rules=MAP * ~NOTFOUND"
        yield playwright.chromium.launch(executable_path=tool("chromium"), args=[no_lookups])


@pytest.fixture
def visit(browser):
    """visit(path) is the open page. The test fails if it complains, opens a dialog or asks for anything."""
    trouble, pages = [], []

    def open_page(path, **options):
        page = browser.new_page(viewport={"width": 1366, "height": 657}, offline=True, **options)
        pages.append(page)
        own = (path.as_uri(), "data:")
        page.on("request", lambda request: request.url.startswith(own) or trouble.append(request.url))
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert trouble == []
