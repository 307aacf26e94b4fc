"""A real coordinator, and browsers whose updates a test can see and hold up."""

import json
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np

from fedecg.data.synthetic import synthesize
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.phones.link import link_to
from fedecg.models.file import load_ensemble
from fedecg.models.network import get_weights, layout_of
from tests.data.readers import layouts
from tests.phone.browser import CHOSEN, Phone, open_browser
from tests.phone.tools import built_page
from tests.release.commands import Command

# It notes what passes between the page and its worker, which is an update before its mask, and
# keeps the round in `holds` from starting until `release` is called. It also stills the progress
# bar, which a browser with no GPU would spend the whole wait redrawing.
WATCH = """
const still = new CSSStyleSheet();
still.replaceSync("progress:indeterminate { display: none }");
document.adoptedStyleSheets = [still];
Object.assign(window, {rounds: {}, holds: 0});
const post = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (order) {
  if (order.job !== "train") return post.call(this, order);
  const {round, starts} = order.input;
  const packed = (parts, key) => Object.fromEntries(Object.entries(parts).map(
    ([member, part]) => [member, Array.from(part[key]).join(" ")]));
  this.addEventListener("message", ({data: {id, output}}) => {
    if (id === order.id && output) rounds[round] = {weight: output.weight,
      starts: packed(starts, "weights"), updates: packed(output.outcomes, "update")};
  });
  window.release = () => post.call(this, order);
  if (round !== holds) release();
};
"""


def watched(phone):
    rounds = phone.evaluate("() => rounds")
    for seen in rounds.values():
        for key in ("starts", "updates"):
            seen[key] = {m: np.array(text.split(), float) for m, text in seen[key].items()}
    return {int(number): seen for number, seen in rounds.items()}


def hold(phone, number):
    phone.evaluate("(number) => { holds = number }", number)


def await_training(phone, number):
    phone.sees(f"Round {number} of", "Training on", within="[role=status]")


def release(phone, then_hold=0):
    phone.evaluate("(number) => { holds = number; release() }", then_hold)


@contextmanager
def running(top, settings, *flags):
    built_page()
    (top / "run.toml").write_text(settings)
    run = top / "run"
    with Command(top, "fedecg", "serve", "run.toml", "--out", run, "--port", 0, *flags) as serve:
        serve.wait_for(lambda: "Status page" in serve.stderr)
        with ExitStack() as stack:

            @cache
            def browser(engine):
                return stack.enter_context(open_browser(run / "coordinator/gateway.pem", engine))

            def phone(number, name, write=layouts.polar_ecglogger, fs_hz=130, engine=CHOSEN):
                own = Phone(browser(engine), link_to(Registry(run).invite(name, 1)), WATCH)
                for label in RHYTHM_CLASSES[number : number + 2]:
                    signal = synthesize(label, 330 + 10 * number, fs_hz, number).signal_mv
                    own.add(label, write(top / f"diary-{name}-{label}.csv", signal, fs_hz))
                return own

            yield serve, phone


def site(top, name, data, *flags):
    invitation = Registry(top / "run").invite(name, 1).to_line()
    return Command(top, "fedecg", "join", invitation, "--data", data, "--home", name, *flags)


def finish(top, serve, phones):
    for phone in phones:
        phone.sees("The run has ended")
    serve.ends()
    lines = (top / "run/rounds.jsonl").read_text().splitlines()
    networks = load_ensemble(top / "run").networks
    layouts = {member: layout_of(network) for member, network in networks.items()}
    final = {m: layouts[m].flatten(get_weights(network)) for m, network in networks.items()}
    return SimpleNamespace(
        top=top, lines=list(map(json.loads, lines)), layouts=layouts, final=final
    )
