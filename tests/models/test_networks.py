import numpy as np
import pytest
import torch
import torchvision
from safetensors.numpy import save_file

from fedecg.data.synthetic import synthesize_windows
from fedecg.errors import InputError
from fedecg.models.imagenet import with_imagenet
from fedecg.models.layers import Blueprint
from fedecg.models.members import MEMBERS
from fedecg.models.mobilenet import mobilenet_features
from fedecg.models.network import as_input, build_network, get_weights
from fedecg.models.views import VIEWS
from fedecg.signal.filters import Filters


@pytest.mark.parametrize("member", [name for name in MEMBERS if not MEMBERS[name].beats])
@pytest.mark.parametrize(
    ("size", "norm"), [("compact", "batch"), ("compact", "group"), ("thesis", "batch")]
)
def test_every_member_gives_a_logit_a_class(member, size, norm):
    network = build_network(member, Blueprint(5, size, norm)).eval()
    view = VIEWS[network.view].make(synthesize_windows(2, Filters())[0])
    with torch.no_grad():
        logits = network(as_input(view))
    assert logits.shape == (2, 5)
    assert logits.isfinite().all()
    if size == "thesis" and member.startswith(("mobilenetv2", "ann-")):
        assert view.shape == (2, 3, 227, 227)


@pytest.mark.parametrize(("member", "convolutions"), [("ann-v1", 5), ("ann-v2", 13)])
def test_compact_size_keeps_the_topology(member, convolutions):
    for blueprint in (Blueprint(4), Blueprint(4, leads=12)):
        kinds = [type(layer) for layer in build_network(member, blueprint).modules()]
        assert (kinds.count(torch.nn.Conv2d), kinds.count(torch.nn.Linear)) == (convolutions, 3)


@pytest.mark.parametrize(
    ("member", "blueprint", "parameters"),
    [
        ("beat-cnn", Blueprint(4, width=300), 16_036),
        ("beat-mlp", Blueprint(19, width=300), 301 * 128 + 129 * 19),
        # The sum of the paper's table, and a scale and shift for each of 688 channels.
        ("watch-cnn", Blueprint(3, "thesis"), 28_087_491 + 2 * 688),
    ],
)
def test_a_paper_s_network_has_its_parameters(member, blueprint, parameters):
    assert sum(p.numel() for p in build_network(member, blueprint).parameters()) == parameters


@pytest.mark.parametrize("member", [name for name in MEMBERS if MEMBERS[name].beats])
@pytest.mark.parametrize("width", [44, 222, 300])
def test_every_beat_member_fits_every_beat_task(member, width):
    network = build_network(member, Blueprint(3, width=width))
    assert network(torch.ones(2, width)).shape == (2, 3)


def test_initial_weights_follow_the_seed_and_leave_torch_alone():
    before = torch.get_rng_state()
    first, again, other = (
        get_weights(build_network("ann-v1", Blueprint(4), seed))["0.0.weight"] for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("size", "norm"), [("thesis", "batch"), ("compact", "group")])
def test_mobilenet_is_torchvision_s_to_the_last_bit(size, norm):
    blueprint = Blueprint(4, size, norm)
    stages = [[1, 64, 1, 2], [3, 96, 1, 2], [3, 128, 2, 2], [3, 160, 1, 2]]
    narrow = {} if size == "thesis" else {"width_mult": 0.25, "inverted_residual_setting": stages}
    torch.manual_seed(1)
    theirs = torchvision.models.MobileNetV2(norm_layer=blueprint.norm_layer, **narrow).features
    theirs, next_draw = theirs[:-1] if narrow else theirs, torch.rand(3)
    torch.manual_seed(1)
    ours, width = mobilenet_features(blueprint)
    assert torch.equal(torch.rand(3), next_draw)
    assert list(ours.state_dict()) == list(theirs.state_dict())
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    images = torch.randn(2, 3, 64, 64) ** 5  # with peaks that ReLU6 cuts
    assert torch.equal(maps := ours(images), theirs(images))
    assert maps.shape[1] == width


@pytest.mark.parametrize("form", ["pth", "channels-last pth", "safetensors"])
def test_imagenet_weights_load_from_torchvision_files(tmp_path, form):
    source = torchvision.models.mobilenet_v2()
    expected, path = get_weights(source), tmp_path / "weights"
    if form == "safetensors":
        save_file(expected, path)
    else:
        layout = torch.contiguous_format if form == "pth" else torch.channels_last
        torch.save(source.to(memory_format=layout).state_dict(), path)
    initial = get_weights(build_network("mobilenetv2-bilstm", Blueprint(4, "thesis")))
    for key, values in with_imagenet(initial, path).items():
        assert np.array_equal(values, (expected if key.startswith("features") else initial)[key])


def test_other_weights_are_refused(tmp_path):
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "other.pth")
    initial = get_weights(build_network("mobilenetv2", Blueprint(4, "thesis")))
    with pytest.raises(InputError, match="holds no MobileNetV2 weights"):
        with_imagenet(initial, tmp_path / "other.pth")


@pytest.mark.parametrize(
    "member", [name for name in MEMBERS if MEMBERS[name].on_leads and not name.endswith("-net")]
)
@pytest.mark.parametrize(("leads", "norm"), [(1, "group"), (12, "batch")])
def test_a_member_reads_a_window_as_the_mean_odds_of_seven_strips(member, leads, norm):
    network = build_network(member, Blueprint(5, norm=norm, leads=leads)).eval()
    windows = np.random.default_rng(0).standard_normal((2, leads, 1280), np.float32)
    windows[1] = 0
    view = as_input(VIEWS[network.view].make(windows))
    strips = view.unfold(3, view.shape[3] // 4, view.shape[3] // 8).unbind(3)
    with torch.no_grad():
        odds = torch.stack([network(strip).exp() for strip in strips])
        assert odds.shape == (7, 2, 5)
        assert torch.allclose(network(view).exp(), odds.mean(dim=0), rtol=1e-4)


def test_the_full_size_image_has_the_leads_one_under_another():
    windows = np.zeros((1, 12, 1280), np.float32)
    windows[0, 11, 640] = 1
    image = VIEWS["image"].make(windows)
    assert image.shape == (1, 3, 227, 227)
    assert image[0, 0, :205].max() < 1e-4 < 0.1 < image[0, 0, 209:].max()


def test_lead_net_minds_neither_the_order_nor_the_gain_nor_the_polarity_of_leads():
    windows = np.random.default_rng(0).gamma(1, 1, (3, 4, 1280)).astype(np.float32) - 1
    windows[0, 1:], windows[2] = 0, 0
    network = build_network("lead-net", Blueprint(5, leads=4)).eval()

    def logits(leads):
        return network(torch.from_numpy(VIEWS["upright"].make(leads))).detach().numpy()

    changed = windows[:, ::-1] * np.float32([[-3], [0.1], [1], [-1]])
    np.testing.assert_allclose(logits(changed), logits(windows), atol=1e-5)
    np.testing.assert_allclose(logits(windows[:1, :1]), logits(windows)[:1], atol=1e-5)
