"""The system's Chromium with a phone's screen and touch, driven by Playwright."""

import base64
import os
from contextlib import contextmanager
from hashlib import sha256

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import sync_playwright

from tests.deployment.helpers import system_tool
from tests.phone.tools import PATIENCE_S, built_page

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
# This replaces Playwright's own list. The last three would be rendered, unseen, in every window.
_UNWANTED = """DialMediaRouteProvider HttpsUpgrades MediaRouter OptimizationHints PaintHolding
Translate WebUIOmniboxPopup WebUIOmniboxAimPopup WebUIOmniboxFullPopup"""
_PHONE = {
    "viewport": {"width": 360, "height": 740},
    "device_scale_factor": 1,
    "is_mobile": True,
    "has_touch": True,
    "locale": "en-GB",
    "timezone_id": "UTC",
}


@contextmanager
def chromium(certificate):
    """Yield a browser that trusts the key of one certificate, and reaches only this machine."""
    program = system_tool("chromium")
    built_page()
    key = x509.load_pem_x509_certificate(certificate.read_bytes()).public_key()
    digest = sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    flags = [
        f"--ignore-certificate-errors-spki-list={base64.b64encode(digest).decode()}",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
        f"--disable-features={','.join(_UNWANTED.split())}",
    ]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=program, args=[*_QUIET, *flags], chromium_sandbox=os.geteuid() != 0
        )
        yield browser
        browser.close()


class ChromiumDevice:
    width = _PHONE["viewport"]["width"]

    def __init__(self, browser, script):
        self._context = browser.new_context(**_PHONE)
        self._context.set_default_timeout(1000 * PATIENCE_S)
        self._context.add_init_script(script or ";")
        self.requests, self.errors = [], []
        self._context.on("request", lambda request: self.requests.append(request))

    def new_tab(self):
        self.tab = self._context.new_page()
        self.tab.on("dialog", lambda dialog: dialog.accept())
        self.tab.on("pageerror", lambda error: self.errors.append(str(error)))
        self.tab.on("console", self._note_violation)

    def _note_violation(self, message):
        if "Content Security Policy" in message.text:
            self.errors.append(message.text)

    def close_tab(self):
        self.tab.close()

    def goto(self, link):
        self.tab.goto(link)

    def reload(self):
        self.tab.reload()

    def evaluate(self, function, argument):
        return self.tab.evaluate(function, argument)

    def tap(self, selector, text):
        self.tab.locator(selector, has_text=text).first.tap()

    def fill(self, selector, text):
        self.tab.fill(selector, text)

    def select(self, selector, value):
        self.tab.select_option(selector, value)

    def pick(self, button, files):
        with self.tab.expect_file_chooser() as chooser:
            self.tap("button", button)
        chooser.value.set_files(files)

    def save(self, button):
        with self.tab.expect_download() as download:
            self.tap("button", button)
        return download.value.path().read_bytes()

    def set_offline(self, offline):
        self._context.set_offline(offline)

    @contextmanager
    def frozen(self):
        screen = self._context.new_cdp_session(self.tab)
        screen.send("Page.setWebLifecycleState", {"state": "frozen"})
        yield
        screen.send("Page.setWebLifecycleState", {"state": "active"})

    def colour_schemes(self):
        for scheme in ("light", "dark"):
            self.tab.emulate_media(color_scheme=scheme)
            yield scheme

    def screenshot(self):
        return self.tab.screenshot(full_page=True)

    def quit(self):
        self._context.close()
