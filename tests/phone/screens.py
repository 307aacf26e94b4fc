"""A phone before a real gateway, and what the tests of its screens share."""

import json
from contextlib import contextmanager

from starlette.applications import Starlette
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from fedecg.data.synthetic import synthesize
from fedecg.deployment.phones.page import FOLDER
from fedecg.deployment.terms import Introduction
from fedecg.federation.relay import Parcel
from fedecg.web import listen, serving
from tests.data.readers import layouts
from tests.deployment.helpers import wait_for
from tests.phone.desk import briefing

# Returns what is wider than the screen, too small to read or tap, or under WCAG's contrast of 4.5.
FLAWS = """(width) => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((c) => c / 255)
    .map((c) => c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4)
    .reduce((sum, c, i) => sum + c * [0.2126, 0.7152, 0.0722][i], 0.05);
  const behind = (e) => {
    const own = getComputedStyle(e).backgroundColor;
    return own.startsWith("rgba") ? behind(e.parentElement) : own;
  };
  return [...document.querySelectorAll("body :not(svg *)")].filter((e) => {
    const [box, style] = [e.getBoundingClientRect(), getComputedStyle(e)];
    if (!box.width || !e.textContent) return false;
    const ratio = light(style.color) / light(behind(e));
    return box.right > width + 0.5 || box.left < 0 || parseFloat(style.fontSize) < 12
      || Math.max(ratio, 1 / ratio) < 4.5 || (e.matches("button, select") && box.height < 44);
  }).map((e) => e.outerHTML.slice(0, 80));
}"""
BY_THE_RUN = "By the run's model of round 3"


def recording(path, rhythm="NSR", seed=0, write=layouts.polar_sensor_logger, fs_hz=130, seconds=30):
    return write(path, synthesize(rhythm, seconds, fs_hz, seed).signal_mv, fs_hz)


@contextmanager
def hosted(tls):
    """Yield the address of the page as plain files, with no coordinator behind it."""
    host = Starlette(routes=[Mount("/copy", StaticFiles(directory=FOLDER, html=True))])
    with listen("127.0.0.1", 0, "--port") as listener, serving(host, listener, tls):
        yield f"https://127.0.0.1:{listener.getsockname()[1]}/copy/"


def calls(phone):
    return [
        r.url.rpartition("/")[2].partition("?")[0] for r in phone.requests if r.method == "POST"
    ]


def seat(desk, other_than=None):
    return wait_for(lambda: set(desk.switchboard.online()) - {other_than}).pop()


def ask(desk, node_id, roster=None):
    body = json.dumps(briefing(desk.terms, roster)).encode()
    number = desk.switchboard.send(node_id, Parcel({"kind": "briefing"}, {"body": body}))
    answer = wait_for(lambda: desk.switchboard.collect([number]))[number]
    return Introduction.model_validate_json(answer.blobs["body"])


def assert_legible(phone):
    """At 360 px, in light and in dark."""
    backgrounds = []
    for _ in phone.device.colour_schemes():
        assert phone.evaluate(FLAWS, phone.device.width) == []
        backgrounds += phone.each("body", "getComputedStyle(e).backgroundColor")
    assert len(set(backgrounds)) == len(backgrounds)
