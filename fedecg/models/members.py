"""The table of members. It imports no torch, so that settings are checked at once.

Compact networks are narrow, keep resolution in time, and pool by mean and maximum before their
dense layers. `vote` is a member's weight in the ensemble until validation data gives another.
"""

from typing import NamedTuple

from fedecg.pieces import Kind


class Member(NamedTuple):
    """Where an architecture is defined, its vote in the ensemble, and whether it labels beats.

    `on_leads` is where its compact form for tasks with leads is defined, if it has one. It `stacks`
    if nothing but its layers mixes channels, so that `fedecg.models.stack` can widen it.
    """

    path: str
    vote: float = 1.0
    beats: bool = False
    on_leads: str = ""
    stacks: bool = False

    def fits(self, beats: bool, leads: bool) -> bool:
        return self.beats == beats and (bool(self.on_leads) or not leads)


MEMBERS = {
    "mobilenetv2-bilstm": Member(
        "fedecg.models.mobilenet_bilstm:MobileNetBiLSTM",
        on_leads="fedecg.models.lead_thesis:MobileNetBiLSTM",
        stacks=True,
    ),
    "ann-v1": Member(
        "fedecg.models.ann_v1:AnnV1", on_leads="fedecg.models.lead_thesis:AnnV1", stacks=True
    ),
    "ann-v2": Member(
        "fedecg.models.ann_v2:AnnV2", on_leads="fedecg.models.lead_thesis:AnnV2", stacks=True
    ),
    "rhythm-net": Member("fedecg.models.rhythm_net:RhythmNet", vote=2.0),
    "mobilenetv2": Member(
        "fedecg.models.mobilenet_bilstm:MobileNet",
        on_leads="fedecg.models.lead_thesis:MobileNet",
        stacks=True,
    ),
    "resnet": Member(
        "fedecg.models.resnet:ResNet", 4.0, on_leads="fedecg.models.resnet:ResNet", stacks=True
    ),
    "lead-net": Member(
        "fedecg.models.lead_net:LeadNet", 8.0, on_leads="fedecg.models.lead_net:LeadNet"
    ),
    "median-net": Member(
        "fedecg.models.median_net:MedianNet",
        on_leads="fedecg.models.median_net:MedianNet",
        stacks=True,
    ),
    "watch-cnn": Member("fedecg.models.watch_cnn:WatchCnn", stacks=True),
    "context-net": Member("fedecg.models.context_net:ContextNet", beats=True, stacks=True),
    "beat-cnn": Member("fedecg.models.beat_cnn:BeatCnn", beats=True),
    "beat-mlp": Member("fedecg.models.beat_mlp:BeatMlp", beats=True),
    "frame-cnn": Member("fedecg.models.frame_cnn:FrameCnn", beats=True),
}
DEFAULT_MEMBERS = ("mobilenetv2-bilstm", "ann-v1", "ann-v2", "rhythm-net")
MEMBER = Kind("model", {name: member.path for name, member in MEMBERS.items()})


def check_member(name: str) -> Member:
    """Return a built-in member, or a user's own if `name` is an import path."""
    return MEMBERS.get(MEMBER.check(name)) or Member(name)
