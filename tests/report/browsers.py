"""Headless Chromium and Firefox behind one small interface. Both open local files only."""

import base64
import socket
from contextlib import contextmanager

import pytest

A4, MARGIN = (21.0, 29.7), 1.0  # in centimetres


class Page:
    def all(self, selector, expression="e.textContent"):
        return self.run(f"[...document.querySelectorAll({selector!r})].map((e) => {expression})")

    def text(self, selector):
        return self.all(selector)[0]


class Chromium(Page):
    """It also keeps whatever a page logs, throws, shows in a dialog or asks for."""

    def __init__(self, browser):
        self.page, self.trouble, self.address = browser.new_page(offline=True), [], "file:"
        for event in ("console", "pageerror", "dialog"):
            self.page.on(event, lambda what: self.trouble.append(str(what)))
        self.page.on(
            "request", lambda request: request.url.startswith(self.address) or self.trouble.append(request.url)
        )

    def open(self, path, anchor, width):
        self.address = path.as_uri()
        self.page.set_viewport_size({"width": width, "height": 800})
        self.page.goto(self.address + anchor)

    def run(self, expression):
        return self.page.evaluate(expression)

    def click(self, selector, number=0):
        self.page.locator(selector).nth(number).click(force=True)

    def press_right(self):
        self.page.keyboard.press("ArrowRight")

    def pdf(self):
        return self.page.pdf(format="A4", margin=dict.fromkeys(("top", "right", "bottom", "left"), f"{MARGIN}cm"))


class Firefox(Page):
    """Through Marionette, Mozilla's own driver, as Playwright needs a patched build."""

    def __init__(self, client):
        self.client = client

    @property
    def trouble(self):
        return self.run("window.trouble ?? []")

    def open(self, path, anchor, width):
        # The window cannot be as narrow as a phone, but a frame in it can.
        holder = path.with_suffix(".holder.html")
        holder.write_text(f'<iframe src="{path.name}{anchor}" width="{width}" height="800" style="border: 0"></iframe>')
        self.path = path
        self.client.navigate(holder.as_uri())
        self.client.switch_to_frame(0)
        self.run("(window.trouble = [], addEventListener('error', (event) => window.trouble.push(event.message)))")

    def run(self, expression):
        return self.client.execute_script(f"return {expression}", sandbox=None)

    def click(self, selector, number=0):
        target = self.client.find_elements("css selector", selector)[number]
        self.client.execute_script("arguments[0].scrollIntoView({ block: 'center' })", [target])
        self.client.actions.sequence("pointer", "mouse", {"pointerType": "mouse"}).click(target).perform()

    def press_right(self):
        from marionette_driver.keys import Keys

        self.client.actions.sequence("key", "keyboard").send_keys(Keys.ARROW_RIGHT).perform()

    def pdf(self):
        self.client.navigate(self.path.as_uri())
        paper = {"page": dict(zip(("width", "height"), A4, strict=True)), "shrinkToFit": False, "background": True}
        return base64.b64decode(self.client._send_message("WebDriver:Print", paper, key="value"))


@contextmanager
def chromium(program, folder):
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield Chromium(playwright.chromium.launch(executable_path=program))


@contextmanager
def firefox(program, folder):
    marionette = pytest.importorskip("marionette_driver.marionette")
    with socket.socket() as free:  # Two test workers may each start one.
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    files = {"workspace": str(folder), "gecko_log": str(folder / "gecko.log")}
    client = marionette.Marionette(bin=program, port=port, headless=True, prefs={"network.dns.disabled": True}, **files)
    try:
        client.start_session()
        client.set_window_rect(width=1400, height=1000)
        yield Firefox(client)
    finally:
        client.cleanup()


LAUNCHERS = {"chromium": chromium, "firefox-esr": firefox}
