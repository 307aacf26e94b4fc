"""A browser as a phone, used through its screen as an owner would.

Playwright drives Chromium as a touch screen of 360 px. FEDECG_TEST_BROWSER=firefox or webkit has
Selenium drive another, behind a proxy that stands in for the network. Firefox needs geckodriver.
WebKitGTK needs WebKitWebDriver and Xvfb, and shares Safari's engine but not its cryptography or
storage policy.
"""

import os
import time

from tests.phone.chromium import ChromiumDevice, chromium
from tests.phone.tools import PATIENCE_S
from tests.phone.webdriver import Launcher, firefox, webkit

BROWSERS = {"chromium": chromium, "firefox": firefox, "webkit": webkit}
CHOSEN = os.environ.get("FEDECG_TEST_BROWSER") or "chromium"


def open_browser(certificate, name=CHOSEN):
    return BROWSERS[name](certificate)


class Phone:
    """It has storage of its own, and runs `script` ahead of the page.

    `requests` is all that its page and workers have asked for, and `errors` what they threw.
    """

    def __init__(self, browser, link, script=""):
        is_driven = isinstance(browser, Launcher)
        self.device = browser.start(script) if is_driven else ChromiumDevice(browser, script)
        self.home = link.partition("#")[0]
        self.open(link)

    @property
    def requests(self):
        return self.device.requests

    @property
    def errors(self):
        return self.device.errors

    def open(self, link=None):
        self.device.new_tab()
        self.device.goto(link or self.home)

    def evaluate(self, function, argument=None):
        return self.device.evaluate(function, argument)

    def each(self, selector, expression="e.innerText"):
        """Return an expression of each element `e` that the selector finds."""
        every = f"(s) => [...document.querySelectorAll(s)].map((e) => {expression})"
        return self.evaluate(every, selector)

    def text(self):
        return "".join(self.each("main"))

    def until(self, condition, patience_s=PATIENCE_S):
        ends = time.monotonic() + patience_s
        while not condition():
            assert time.monotonic() < ends, f"Waited in vain. The screen says:\n{self.text()}"
            time.sleep(0.1)

    def sees(self, *texts, within="main"):
        """Wait until one element shows all the texts."""
        self.until(lambda: any(all(t in shown for t in texts) for shown in self.each(within)))

    def tap(self, *names):
        for name in names:
            self.device.tap("button, summary, label", name)

    def go(self, screen):
        self.device.tap(f"#{screen}", "")

    def pick(self, *files):
        self.go("recordings")
        self.device.pick("Add recordings", files)

    def add(self, label, *files):
        self.pick(*files)
        self.device.select("#label", label)
        self.sees(files[-1].name, "Your label", within=".row")
        self.tap("Done")

    def connect(self):
        self.go("training")
        self.tap("Connect")
        self.sees("Help to train the model?")

    def join(self):
        self.connect()
        self.tap("Agree and train")
