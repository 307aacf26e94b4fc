"""Made-up runs, and a reader for pages."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from scipy.special import expit, softmax

from fedecg.run.scores.metrics import Predictions, headline, score

CLASSES = ("NSR", "AFIB", "PVC", "LBBB")
MEMBERS = ("mobilenetv2-bilstm", "ann-v1")
SITES = ("site-0", "site-1", "site-2")
MARKUP = '<script>alert("x")</script>$\\bad{'


def from_calls(truth, calls, patients, classes=CLASSES):
    outputs = np.eye(len(classes))[calls]
    return Predictions(classes, np.array(truth), outputs, {}, np.array(list(patients)))


def made_up(seed=0, *, patients=range(12), windows=20, skill=2.5, classes=CLASSES, members=MEMBERS):
    """Predictions in which each patient has one class, and is easy or hard in every seed."""
    rng = np.random.default_rng(seed)
    patient = np.repeat(patients, windows)
    truth = patient % len(classes)
    evidence = skill * (1 + 0.8 * np.sin(patient))[:, None] * np.eye(len(classes))[truth]
    outputs = {m: softmax(evidence + rng.normal(0, 1.5, evidence.shape), axis=1) for m in members}
    mean = np.mean(list(outputs.values()), axis=0)
    return Predictions(classes, truth, mean, outputs, (100 + patient).astype(str))


def findings(seed=0, *, classes=5, patients=300, skill=2.5, members=MEMBERS, unknown=0.1):
    """Predictions of any number of classes a window, each rarer than the last, at three sites."""
    world, rng = np.random.default_rng(1), np.random.default_rng([2, seed])
    patient = np.sort(np.append(np.arange(patients), world.integers(patients, size=patients // 10)))
    share = 0.45 / (1 + np.arange(classes)) ** 1.3
    truth = (world.random((len(patient), classes)) < share).astype(np.int8)
    evidence = skill * (truth - 0.5) * world.uniform(0.6, 1.3, classes) + world.normal(
        size=truth.shape
    )
    log_odds = {
        m: np.log(share / (1 - share)) + skill * (evidence + rng.normal(0, 0.5, truth.shape)) / 1.3
        for m in members
    }
    truth[world.random(truth.shape) < unknown] = -1
    traits = {
        "client": world.choice(SITES, patients, p=[0.6, 0.3, 0.1])[patient],
        "sex": world.choice(["female", "male", ""], patients, p=[0.48, 0.48, 0.04])[patient],
        "age": world.choice([*range(18, 95), np.nan], patients)[patient],
    }
    return Predictions(
        tuple(f"C{number}" for number in range(classes)),
        truth,
        expit(np.mean(list(log_odds.values()), axis=0)),
        {member: expit(own) for member, own in log_odds.items()},
        patient.astype(str),
        traits=traits,
        thresholds=np.linspace(0.45, 0.2, classes),
    )


def result_of(predictions, *, scored=True, **changes):
    classes = list(predictions.classes)
    result = {
        "format": 1,
        "data": "mitdb",
        "task": "rhythm",
        "aggregation": "secure",
        "strategy": "fedavg",
        "split": "patient",
        "leaking": False,
        "scored_on": "test",
        "fold": 0,
        "baseline": None,
        "seed": 0,
        "rounds": 3,
        "kept_round": 3,
        "seconds": 312.4,
        "classes": classes,
        "train_patients": ["1", "2", "3"],
        "test_patients": np.unique(predictions.patients).tolist(),
        "clients": clients(3, classes),
        "test": score(predictions) if scored else None,
        "versions": {"fedecg": "0.1.0"},
    } | changes
    settings = {name: result[name] for name in ("data", "split", "strategy", "seed", "fold")}
    return result | {
        "settings": settings | {"training": {"rate": 0.01}} | result.get("settings", {})
    }


def clients(count, classes=CLASSES):
    return [
        {
            "name": f"client-{i}",
            "patients": [str(i)],
            "members": list(MEMBERS),
            "windows": {name: 100 // (c + 1) + i for c, name in enumerate(classes) if c != i},
        }
        for i in range(count)
    ]


def rounds_of(count=3, members=MEMBERS, **changes):
    lines = []
    for number in range(1, count + 1):
        now = made_up(number, skill=2.5 * number / (number + 3), members=members)
        scores = {name: headline(now.truth, outputs) for name, outputs in now.members.items()}
        line = {"round": number, "members": scores, "clients": 3, "bytes": 4_000_000}
        line |= {"seconds": 9.0, "loss": 1.4 / number**0.5, "abandoned": {}}
        lines.append(line | headline(now.truth, now.probabilities) | changes)
    return lines


def run_of(predictions, name="run", **changes):
    return Path(name), result_of(predictions, scored=False, **changes), predictions


class Page(HTMLParser):
    """A page's visible text, its tags, the cells of each table row, and what it points to."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.images, self.rows, self._text = set(), [], [], [], []
        self._in_cell = False
        self.feed(html.partition("</style>")[2])
        self.text = " ".join("".join(self._text).split())
        self.rows = [[" ".join(cell.split()) for cell in row] for row in self.rows]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name == "href"]
        self.images += [value for name, value in attrs if name == "src"]
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True
        elif tag == "small":
            self.handle_data(" ")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self._text.append(data)
        if self._in_cell:
            self.rows[-1][-1] += data
