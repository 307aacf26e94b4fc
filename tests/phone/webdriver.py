"""The system's Firefox and WebKitGTK, driven by Selenium. Playwright needs builds of its own."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from selenium import webdriver
from selenium.common import exceptions
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from fedecg.deployment.certificates import Authority
from tests.deployment.helpers import system_tool
from tests.phone.network import Network
from tests.phone.tools import PATIENCE_S, built_page

# Given a driver's path, Selenium has no cause to start its manager, which downloads and reports.
os.environ |= {"SE_OFFLINE": "true", "SE_AVOID_STATS": "true"}

_FIREFOX_SETTINGS = {
    "network.proxy.allow_hijacking_localhost": True,
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.proxy.socks5_remote_dns": True,
    "network.trr.mode": 5,
    "network.dns.disablePrefetch": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "toolkit.telemetry.enabled": False,
    "toolkit.telemetry.unified": False,
    "app.normandy.enabled": False,
    "dom.push.connection.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "permissions.default.persistent-storage": 2,  # refused, where an owner would be asked
    "intl.accept_languages": "en-GB",
}
# WebDriver has no say over errors and downloads, and a dialog would hold up its other commands.
_PRELUDE = """{
  const note = (text) => localStorage.errors = `${localStorage.errors ?? ""}${text}\\n`;
  addEventListener("error", (event) => note(event.message));
  addEventListener("unhandledrejection", (event) => note(event.reason));
  addEventListener("securitypolicyviolation", (event) => note(event.violatedDirective));
  window.confirm = () => true;
  const [blobs, name] = [new Map(), URL.createObjectURL];
  URL.createObjectURL = (blob) => { const url = name(blob); blobs.set(url, blob); return url; };
  HTMLAnchorElement.prototype.click = function () { window.download = blobs.get(this.href); };
}"""
_FIND = """const [selector, text] = arguments;
return [...document.querySelectorAll(selector)].find((e) => e.textContent.includes(text));"""
_WATCH_FOR_A_CLICK = """(element) => {
  window.missed = true;
  element.addEventListener("click", () => { window.missed = false });
}"""
_REDRAWN = (
    exceptions.StaleElementReferenceException,
    exceptions.NoSuchElementException,
    exceptions.ElementNotInteractableException,
    exceptions.ElementClickInterceptedException,
)


class Launcher:
    """Starts a browser for each phone, since only that gives it storage of its own."""

    def __init__(self, stack, make_driver):
        built_page()
        self._stack, self._make_driver = stack, make_driver
        self._folder = Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        self._credentials = Authority(self._folder).issue("network", ["127.0.0.1"])

    def start(self, script):
        network = Network(self._credentials, f"{_PRELUDE};{script};\n")
        self._stack.callback(network.close)
        home = mkdtemp(dir=self._folder)
        env = {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": home, "TZ": "UTC"}
        device = DrivenDevice(self._make_driver(f"127.0.0.1:{network.server_port}", env), network)
        self._stack.callback(device.quit)
        return device


def _usual(options):
    options.accept_insecure_certs = True  # the network's
    options.timeouts = {"script": 1000 * PATIENCE_S}
    return options


@contextmanager
def firefox(_certificate):
    program = os.environ.get("FEDECG_TEST_FIREFOX") or system_tool("firefox")
    driver = system_tool("geckodriver")

    def make_driver(proxy, env):
        options = _usual(webdriver.FirefoxOptions())
        manual = {"proxyType": "manual", "socksProxy": proxy, "socksVersion": 5}
        options.set_capability("proxy", manual)
        options.binary_location = program
        options.add_argument("-headless")
        for name, value in _FIREFOX_SETTINGS.items():
            options.set_preference(name, value)
        env |= {"MOZ_CRASHREPORTER_DISABLE": "1"}
        service = webdriver.FirefoxService(driver, env=env, popen_kw={"process_group": 0})
        return webdriver.Firefox(options, service)

    with ExitStack() as stack:
        yield Launcher(stack, make_driver)


@contextmanager
def webkit(_certificate):
    driver = system_tool("WebKitWebDriver")
    screen = [system_tool("Xvfb"), "-displayfd", "1", "-nolisten", "tcp"]  # it has no headless mode

    def make_driver(proxy, env):
        options = _usual(webdriver.WebKitGTKOptions())
        options.arguments.extend(["--automation", f"--proxy=socks5://{proxy}"])
        env |= {"DISPLAY": f":{display}", "NO_AT_BRIDGE": "1", "GSETTINGS_BACKEND": "memory"}
        env |= {"WEBKIT_DISABLE_COMPOSITING_MODE": "1", "WEBKIT_DISABLE_DMABUF_RENDERER": "1"}
        service = webdriver.WebKitGTKService(driver, env=env, popen_kw={"process_group": 0})
        return webdriver.WebKitGTK(options, service)

    with ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(screen, stdout=subprocess.PIPE, text=True))
        stack.callback(server.terminate)
        display = int(server.stdout.readline())
        yield Launcher(stack, make_driver)


class DrivenDevice:
    def __init__(self, driver, network):
        self._driver, self._network, self._group = driver, network, driver.service.process.pid
        self._blank = driver.current_window_handle  # closing the last tab would end the browser
        self.requests, self.set_offline = network.requests, network.set_offline

    @property
    def tab(self):
        return self._driver.current_window_handle

    @tab.setter
    def tab(self, handle):
        self._driver.switch_to.window(handle)

    @property
    def width(self):
        return self.evaluate("() => innerWidth")

    @property
    def errors(self):
        return self.evaluate("() => localStorage.errors ?? ''").splitlines()

    def new_tab(self):
        self._driver.switch_to.new_window("tab")

    def close_tab(self):
        self._driver.close()
        self.tab = self._blank

    def goto(self, link):
        self._driver.get(link)

    def reload(self):
        self._driver.refresh()

    def evaluate(self, function, argument=None):
        return self._driver.execute_script(f"return ({function})(arguments[0])", argument)

    def _until(self, attempt):
        return WebDriverWait(self._driver, PATIENCE_S, 0.1, _REDRAWN).until(lambda _: attempt())

    def _use(self, selector, text, action):
        def attempt():
            if element := self._driver.execute_script(_FIND, selector, text):
                self.evaluate("(e) => e.scrollIntoView({block: 'center'})", element)
                action(element)
            return element

        self._until(attempt)

    def tap(self, selector, text):
        """A driver aims first and clicks later, and misses if the page has moved meanwhile."""

        def click(element):
            self.evaluate(_WATCH_FOR_A_CLICK, element)
            element.click()
            ends = time.monotonic() + 3
            while self.evaluate("() => window.missed === true"):
                if time.monotonic() > ends:
                    raise exceptions.ElementClickInterceptedException("the click missed")
                time.sleep(0.05)

        self._use(selector, text, click)

    def fill(self, selector, text):
        self._use(selector, "", lambda element: (element.clear(), element.send_keys(text)))

    def select(self, selector, value):
        self._use(selector, "", lambda element: Select(element).select_by_value(value))

    def pick(self, button, files):
        self._use("button", button, lambda _: None)
        names = "\n".join(map(str, files))
        self._use("[type=file]", "", lambda element: element.send_keys(names))

    def save(self, button):
        self.evaluate("() => { window.download = null }")
        self.tap("button", button)
        self._until(lambda: self.evaluate("() => Boolean(download)"))
        as_hex = """async () => Array.from(new Uint8Array(await download.arrayBuffer()),
          (byte) => byte.toString(16).padStart(2, "0")).join("")"""
        return bytes.fromhex(self.evaluate(as_hex))

    @contextmanager
    def frozen(self):
        os.killpg(self._group, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self._group, signal.SIGCONT)

    def colour_schemes(self):
        yield "light"

    def screenshot(self):
        return self._driver.get_screenshot_as_png()

    def quit(self):
        if self._group:
            self._network.set_offline(True)
            self._driver.quit()
            with suppress(ProcessLookupError):
                os.killpg(self._group, signal.SIGKILL)
            self._group = None
