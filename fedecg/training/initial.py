"""The model that a run starts from."""

from pathlib import Path

from fedecg.config import Recipe, Settings
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.models.ensemble import Description
from fedecg.models.imagenet import with_imagenet
from fedecg.models.members import MEMBERS, check_member
from fedecg.models.network import Weights, build_network, get_weights
from fedecg.progress import Progress
from fedecg.training.pretraining import pretrained_weights
from fedecg.training.warm_start import taking_after, warm_weights


def describe_model(settings: Settings, classes: tuple[str, ...], data: str) -> Description:
    """Return the description of the model that `settings` train on the data set called `data`."""
    task = settings.the_task
    own = task is not TASKS.get(task.name)
    description = Description(
        task=settings.task,
        classes=classes,
        size=settings.size,
        norm=settings.norm,
        votes={member: check_member(member).vote for member in settings.models},
        filters=settings.filters,
        data=data,
        split=settings.split,
        leads=task.leads if own else None,
        multilabel=task.multilabel if own else None,
    )
    return taking_after(Path(settings.init), description) if settings.init else description


def initial_weights(
    settings: Settings,
    description: Description,
    workers: int,
    progress: Progress,
) -> dict[str, Weights]:
    """Return each member's weights: from `init`, ImageNet or pre-training, or else at random.

    A user's own member is not pre-trained, since the cache cannot tell when its code changes.
    """
    weights = {
        member: get_weights(build_network(member, description.blueprint, settings.seed))
        for member in settings.models
    }
    warm = (
        warm_weights(Path(settings.init), description, weights, progress) if settings.init else {}
    )
    fresh = [member for member in settings.models if member in MEMBERS and member not in warm]
    if settings.imagenet_weights and not warm:
        mobilenets = [member for member in fresh if member.startswith("mobilenetv2")]
        if not mobilenets or (settings.size, settings.norm) != ("thesis", "batch"):
            raise InputError(
                "imagenet_weights fit only MobileNetV2 with size 'thesis' and norm 'batch'."
            )
        for member in mobilenets:
            weights[member] = with_imagenet(weights[member], Path(settings.imagenet_weights))
            fresh.remove(member)
    if settings.pretrain_steps:
        recipe = Recipe(
            **settings.model_dump(include={"task", "size", "norm", "filters", "balance"})
        )
        weights |= pretrained_weights(fresh, recipe, settings.pretrain_steps, workers, progress)
    return weights | warm
