"""What a site's operator is told before anything is sent."""

from fedecg.data.survey import Survey
from fedecg.data.tasks import RHYTHM, TASKS, Task
from fedecg.data.windows import Dataset, Windows
from fedecg.deployment.invitation import Invitation
from fedecg.deployment.records import fingerprint
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.holdings import Holdings
from fedecg.deployment.site.home import Home
from fedecg.deployment.site.protection import epsilon_alone
from fedecg.report.data_text import by_class, cautions, contents
from fedecg.report.page import counted


def _size(windows: Windows, unit: str) -> str:
    return f"{counted(len(windows), unit)} of {counted(len(set(windows.patients)), 'patient')}"


def _contents(dataset: Dataset, unit: str) -> str:
    return f"{_size(dataset.windows, unit)}: {by_class(dataset)}"


def found(data: Dataset | Survey | None, source: str) -> dict[str, str]:
    """Return what is in the site's data, and what becomes of it."""
    rows = {"Data": source}
    if isinstance(data, Survey):
        rows |= contents(data)
    elif data:
        unit = next(task.unit for task in TASKS.values() if task.classes == data.classes)
        rows["Data"] += " (synthetic)" * (data.name == "synthetic")
        rows |= {"Found": _contents(data, unit), **cautions(data)}
    rows["Stays here"] = "every ECG and label, patient and file names, and the counts above"
    return {label: text for label, text in rows.items() if text}


def _task(task: Task, dataset: Dataset) -> dict[str, str]:
    rows = {"Task": f"{task.name}, on {_contents(dataset, task.unit)}"}
    return rows | ({"Notes": "\n".join(dataset.notes)} if dataset.notes else {})


def agreed(
    invitation: Invitation, home: Home, choices: Choices, holdings: Holdings
) -> dict[str, str]:
    """Return what the run will do here, and what it will send."""
    terms, recipe, held = holdings.terms, holdings.terms.recipe, holdings.held_out
    task = recipe.the_task
    members = ", ".join(choices.members(terms.models))
    masked = f"masked so that each round shows only a sum over {choices.min_cohort} or more sites"
    leaves = "weight updates, loss and number of windows"
    hidden = "what those sums and the model reveal; see docs/protocol.md"
    if recipe.epsilon:
        leaves = f"clipped weight updates with noise, {masked}"
        epsilon, condition = epsilon_alone(terms), "with no pins"
        if home.pins.exists():
            epsilon = recipe.epsilon
            condition = f"if {recipe.honest_clients} sites in each sum are honest"
        hidden = (
            f"what ε = {epsilon:.3g} at δ = {recipe.delta:g} for each {recipe.privacy_unit} "
            f"allows, {condition}; and, to a factor of two, any training time over "
            f"{choices.reply_time:g} s; see docs/privacy.md"
        )
    elif terms.masked:
        leaves += f"{', with held-out scores' if len(held) else ''}, {masked}"
    else:
        leaves += f", NOT MASKED{f'; scores on the held-out data, {masked}' if len(held) else ''}"
    return {
        "Site": f"{invitation.name}, of the coordinator at {invitation.address}",
        "Fingerprint": fingerprint(home.identity.public_key.hex()),
        "Peers": "only those pinned" if home.pins.exists() else "any that the coordinator admits",
        **({} if task is RHYTHM else _task(task, holdings.dataset)),
        "Training": f"{members}: {counted(recipe.rounds, 'round')} "
        f"of {counted(recipe.local_steps, 'step')} of {recipe.batch_size} {task.unit}s",
        "Held out": f"{_size(held, task.unit)}, to score the model" if len(held) else "nothing",
        "Will leave": leaves,
        "Also sent": "this site's name, public keys, versions, members and limits on a sum, and "
        "whether it scores and whether its data is synthetic",
        "Not hidden": hidden,
        "Home": str(home.path),
    }
