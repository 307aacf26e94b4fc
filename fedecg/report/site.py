"""The page of one real site, made there from the patients that it held out of training."""

from collections.abc import Sequence

from fedecg.report import page
from fedecg.report.classes import view_classes
from fedecg.report.lanes import Chart, chart_groups, row_of
from fedecg.run.scores.breakdowns import by_group
from fedecg.run.scores.gains import score_against
from fedecg.run.scores.metrics import main_score, score_resampled
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.ranking import rank_classes
from fedecg.run.scores.resampled import Resampled


def render_site(
    name: str,
    final: Predictions,
    initial: Predictions | None,
    alone: Predictions | None,
    cautions: Sequence[tuple[str, str]] = (),
    unit: str = "window",
) -> str:
    """Return a page that sets the federation's model against the initial one and the site's own.

    All three must have been asked about the same windows. A caution is a title and a sentence.
    """
    drawn = Resampled.of(final)
    test = score_resampled(drawn)
    test["groups"] = by_group(final)
    others = {"Initial": initial, "Alone": alone}
    models = {label: score_against(drawn, own) for label, own in others.items() if own}
    models["Federated"] = test
    return page.render(
        "site.html",
        name=name,
        test=test,
        models=models,
        main=main_score(final.multilabel),
        unit=unit,
        cautions=cautions,
        chart=Chart({"": [row_of(name, models)]}),
        groups=chart_groups(test),
        view=view_classes(test, rank_classes(final.truth, final.probabilities)),
    )
