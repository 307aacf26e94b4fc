"""What a notebook is given. tests/docs executes one."""

import html

from fedecg.inference.classification import Classification, Window
from fedecg.run.folder import Run

MARKUP = '<img src=x onerror="alert(1)">'


def classified(label, windows, **more):
    return Classification(
        fs=250, seconds=40, heart_rate=None, label=label, windows=windows, beats=(), **more
    )


def test_a_users_classes_and_cautions_stay_text():
    windows = (Window(0, 40, MARKUP),)
    result = classified(MARKUP, windows, findings={MARKUP: 0.9}, cautions=(MARKUP,))
    shown = result._repr_html_()
    assert "<img" not in shown and shown.count(html.escape(MARKUP)) == 3


def test_without_findings_it_shows_each_labels_share_of_the_time():
    shown = classified("NSR", (Window(0, 30, "NSR"), Window(30, 40, "unreadable")))._repr_html_()
    assert "<b>NSR</b></td><td>0.75" in shown and "unreadable</td><td>0.25" in shown
    assert "do not mean normal" in shown


def test_a_run_shows_its_page_in_a_frame_or_else_falls_back_to_text(tmp_path):
    run = Run(tmp_path, {})
    assert run._repr_html_() is None
    (tmp_path / "report.html").write_text(MARKUP)
    assert "<iframe sandbox " in run._repr_html_()
    assert f'srcdoc="{html.escape(MARKUP)}"' in run._repr_html_()
