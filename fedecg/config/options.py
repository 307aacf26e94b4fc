"""The keys of `Settings` as arguments, so that an editor completes and checks them."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypedDict

from fedecg.data.tasks import Task
from fedecg.signal.filters import Filters

if TYPE_CHECKING:
    from fedecg.run.callbacks import Callback
    from fedecg.strategies.fedavg import Strategy
    from fedecg.training.attacks import Attack

_Path = str | PathLike[str]
_Function = str | Callable[..., object]  # a built-in name, `file.py:Name`, or the object


class Options(TypedDict, total=False):
    """Every setting, and what it means. The reference is built from this, headings included."""

    # Data
    format: int
    """The version of the settings' format, which every `config.toml` carries."""
    data: object
    """A source, or a list of them: `synthetic`, `synthetic:PATIENTS`, `mitdb`, `ptbxl`, a folder, a
    label table, `Recordings`, a torch Dataset or a function."""
    vocabulary: _Path | None
    """A file that changes which of a source's codes mean which class."""
    task: str | Task
    """What to tell from an ECG: a built-in task's name, or a `Task`."""
    classes: str | Sequence[str] | None
    """Other classes than the task's own."""
    leads: str | Sequence[str] | None
    """Other leads than the task's own."""
    multilabel: bool | None
    """Whether a window may have several classes, if not as the task has it."""
    filters: Filters | Mapping[str, float | Sequence[float]]
    """A table of `highpass_hz` (0.5), `lowpass_hz` (40), `mains_hz` (50 and 60) and
    `moving_average_s` (0.008)."""
    seed: int
    """Decides partitions, batches, copies and drop-outs, but never keys, masks or privacy noise."""

    # Testing and validation
    split: Literal["patient", "window"]
    """`patient` tests on whole patients, in folds that do not depend on the seed. `window` draws
    the folds at random, so test patients also train, and every output says so."""
    fold: int | Literal["all", "none"]
    """The test fold; on PTB-XL, 10. `all` runs each fold and pools the predictions. `none` trains
    on everyone, which is what a model for use should do."""
    folds: int
    """How many folds there are; on PTB-XL, its own ten. Each source is split by itself, and one
    with fewer patients than folds only trains."""
    validation_fold: int | None
    """Leave the test fold out altogether, and score on this one. Use it to choose settings. It
    needs three folds or more."""
    validation: bool
    """Hold out validation data even without `patience`, to fit the members' votes and for your own
    metrics and callbacks. A multilabel task always does."""
    validation_share: float
    """The share of training patients that validate, which never takes the last patient of a class.
    PTB-XL gives its fold 9 instead."""
    patience: int
    """Stop after this many rounds with no gain on validation data, and keep the best. 0 is off."""
    class_limit: int | None
    """Before splitting, keep at most this many examples of each class, drawn from the seed. Missed
    and false beats are then not scored."""
    copy_before_split: bool
    """Fill small classes before splitting, as the thesis does. It leaks, and outputs say so."""
    compare: bool
    """After the federation, train each client alone and all data pooled, and report what each site
    gains. All use the whole validation set, which flatters training alone."""
    baseline: Literal["pooled", "alone"] | None
    """Do not federate. With `pooled`, one client has all the data and takes all the steps; with
    `alone`, each trains its own model. Neither masks, drops out or uses a strategy."""
    only_client: int | None
    """With `baseline = "alone"`, train this client only."""
    metrics: _Function | Sequence[_Function]
    """Your own scores, each a function of labels and probabilities."""
    callbacks: "_Function | Callback | Sequence[_Function | Callback]"
    """Code that watches each round: `tensorboard`, `mlflow` or your own."""

    # Federation
    clients: int
    """How many clients there are. Under masks, each member needs three or more in a round."""
    partition: _Function
    """How clients share the data. `patient` deals out whole patients, and `iid` single windows.
    `dirichlet:ALPHA` skews each client's classes: 0.1 strongly, 100 hardly. `site`, `device` and
    `source` make a client of each, whatever `clients` says; sites or devices with under 100
    training recordings share one. Or your own function."""
    rounds: int
    """How many times the clients train and the server averages."""
    clients_per_round: int | None
    """How many clients each round samples, if not all."""
    group_size: int
    """Sample and sum clients only in fixed groups of at least this many."""
    dropout: float
    """The chance that a client falls silent in a round, at a random step up to its upload."""
    aggregation: Literal["secure", "plain"]
    """`secure` masks every update, and `plain` shows each to the server."""
    lane_bits: Literal[16, 32]
    """16 halves masked uploads, and each client adds what rounding left out to its next update.
    It keeps that on disk, in up to two files of a member's size. Real sites must accept it with
    `--allow-residuals`. Not with `epsilon`, phones, or over 1,024 clients in a round."""
    strategy: "str | Strategy | type[Strategy]"
    """`fedavg` adds the mean update. `fedprox` pulls local steps towards the global weights.
    `fedavgm`, `fedadam` and `fedyogi` treat the mean as a gradient. `scaffold` corrects each
    client's drift, which doubles the upload. Under `fedbn`, clients keep their own normalisation
    layers. All work under masks. Or your own `Strategy`."""
    proximal_mu: float
    """The strength of `fedprox`'s pull."""
    server_learning_rate: float | None
    """The size of the server's step: by default 1, but 0.3 for `fedavgm`, and 0.005 for `fedadam`
    and `fedyogi`."""
    server_momentum: float
    """The momentum of `fedavgm`, `fedadam` and `fedyogi`."""

    # Bad clients
    attack: "str | Attack | type[Attack] | None"
    """What some clients do. `flip-labels` trains on wrong labels. `flip-sign[:FACTOR]` sends the
    opposite change, `scale[:FACTOR]` 1,000 times the change, and `noise[:FACTOR]` noise 10 times as
    long. `backdoor[:SHARE]` adds a 20 Hz hum to half the windows, and labels those healthy. Or your
    own `Attack`."""
    attackers: int | None
    """How many clients attack, if not one. The seed chooses them."""
    clean_run: bool
    """With `attack`, also train without it, to show the damage."""
    defence: str | None
    """What replaces the mean. `median` takes each weight's median, and `trimmed-mean[:SHARE]`
    leaves out its highest and lowest 30%. `krum[:ATTACKERS]` takes the update closest to its
    neighbours. `clip[:NORM]` cuts each to the median's length. Under masks, it sets `group_size` to
    3 and compares the groups' sums."""
    screening: bool
    """Have the server refuse a round whose sum is absurd."""

    # Differential privacy
    epsilon: float | None
    """The privacy budget ε of the whole run. Setting it turns the noise on."""
    delta: float
    """The budget's δ. Keep it well under one over the number of protected units."""
    privacy_unit: Literal["client", "patient"]
    """Whose presence the noise hides."""
    patient_update: Literal["training", "gradient"] | None
    """What is clipped for each patient. `training` takes `local_steps` on every patient, which
    suits a few dozen. `gradient`, the default with leads, makes a round one step on all patients'
    gradients, and changes other defaults: 60 rounds of `fedadam` at rate 0.01 and momentum 0.8,
    `clip = 2` and, with leads, `median-net` alone. Phones refuse it."""
    clip: float | None
    """The largest norm of one unit's update, over all members together. The default keeps the whole
    run's noise at 0.01 on each weight of a pre-trained model, or 0.03 from a random start, and is 2
    at most."""
    honest_clients: int | None
    """How many clients share the noise; a sum with fewer is refused. By default, those left after a
    tenth collude and after the drop-outs of 99 rounds in 100."""
    patients_per_client: float
    """A public guess that sets the step size when the unit is the patient. `fedadam` does not need
    it to be right."""

    # Models
    models: _Function | Sequence[_Function]
    """The members of the ensemble: built-in names, or your own."""
    client_models: Mapping[str, Sequence[_Function]]
    """A table from a client's number to the members that it trains. Other clients train all."""
    init: _Path | None
    """A model to start from: `builtin`, a run folder or a model file. Its members, task, size, norm
    and filters become the defaults. In `findings` from `builtin`, `learning_rate` is 0.002."""
    size: Literal["compact", "thesis"]
    """`compact` networks train on a CPU in minutes, and `thesis` ones have their papers' sizes."""
    norm: Literal["batch", "group"]
    """The normalisation layers. `group` is the default under `epsilon` with no pre-training."""
    pretrain_steps: int | None
    """Steps on synthetic ECG before round 1, which later runs reuse. By default 3,000 for `rhythm`
    on real data at compact size, and otherwise none."""
    imagenet_weights: _Path | None
    """For MobileNetV2 at `thesis` size: `mobilenet_v2-7ebf99e0.pth`, or its tensors as safetensors.
    By default, torchvision's cache is searched. Nothing is downloaded or unpickled."""

    # A client's training
    local_steps: int
    """The steps that a client takes in a round."""
    batch_size: int
    """The examples in a step."""
    local_epochs: float
    """Grow a large client's batch, to 256 at most, until its steps make this many passes over its
    data. More steps would count it twice, since the mean is weighted by size already."""
    loss: _Function
    """`balanced` is a cross-entropy that does not punish a class for being rare at a client. Or
    `cross-entropy`, or your own."""
    optimiser: _Function
    """`adamw`, `sgd`, your own, or `muon`, which orthogonalises the steps of kernels and matrices.
    Its state starts afresh each round."""
    learning_rate: float
    """The optimiser's rate, which `schedule` scales."""
    schedule: Literal["cosine", "linear", "constant"]
    """`cosine` falls towards 5% over the rounds. `linear` has half the rate in round 1, then all of
    it, and falls to nothing over the last 70%."""
    frozen_share: float
    """The share of rounds, at the end, in which BatchNorm trains on the global statistics that the
    model will be used with, and not on each client's own."""
    weight_decay: float
    """The optimiser's weight decay."""
    precision: Literal["float32", "bfloat16"]
    """`bfloat16` helps at `thesis` size, on hardware that has it."""
    balance: Literal["pursuit", "duplicate", "none"]
    """How a client fills its small classes: with altered copies made by matching `pursuit` (not for
    beats), with plain duplicates, or not at all."""
    class_size: int
    """The size that copies fill a client's classes to. 0 means its largest class or, with leads,
    one window in 200. A window gets ten copies at most, or four with leads."""
    disguise: bool
    """Alter each batch so as to hide the patient and the recorder: a slight stretch in time, other
    band limits, either polarity, noise and, with leads, some of them missing."""
    synthetic_share: float | None
    """The share of a client's commonest class that is drawn from synthetic ECG, which stands in for
    classes that it lacks. By default 0.25 for `rhythm` and `aami` on real data."""
