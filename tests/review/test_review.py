"""The review of a plant with one state, whose loops and runs can be worked out by hand."""

import json
import re
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import yaml
from distributed import LocalCluster

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.margins.frozen_loops import loop_at_centre
from incrsyn.review.linear_design import linear_design
from incrsyn.review.page import _spec_text
from incrsyn.review.verdict import assumed
from incrsyn.spec.corners import MOST_CORNERS, corners
from tests.support import ROOT, saved, shipped, spec_of, variant, written

MARKUP = "<script>alert(1)</script><img src=x>{{ 7*7 }}"
STEPS = 30


@pytest.fixture(autouse=True)
def _few_points(monkeypatch):
    """The extremes come first, and a plant with one state has few."""
    monkeypatch.setattr("incrsyn.margins.frozen_loops.POINTS", 4)


def document(**more):
    """The slope runs from -0.8 to 1.6. `scale` is the controller's."""
    return {
        "name": "sine",
        "parameters": {"b": 1, "scale": 1},
        "plant": {"inputs": "a", "next": {"x": "0.4*x + 1.2*sin(x) + b*a"}, "outputs": {"y": "x"}},
        "signals": {"a": "scale*u + 0.1*d", "e": "r - y"},
        "filters": {"m": {"input": "e", "tf": "0.3*q/(q - 1)"}},
        "channels": {"references": "r", "disturbances": "d", "controls": "u", "measurements": "m"}
        | {"performance": ["m", "u"], "tracking": "e"},
        "scenarios": {"step": {"steps": STEPS, "inputs": {"r": 0.3}}},
    } | more


@cache
def designed(**uncertain):
    return incrsyn.synthesize(spec_of(document(uncertain={name: list(ends) for name, ends in uncertain.items()})))


def run_by_hand(controller, b):
    x, errors = 0.0, []
    controller.reset()
    for _ in range(STEPS):
        errors.append(0.3 - x)
        x = 0.4 * x + 1.2 * np.sin(x) + b * controller.step({"y": x, "r": 0.3})["a"]
    return np.sqrt(np.mean(np.square(errors)))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts, self._section = set(), [], {}, None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._section = dict(attributes).get("id", self._section)

    def handle_data(self, data):
        self.texts[self._section] = self.texts.get(self._section, "") + data


def test_the_page_is_whole_keeps_text_as_text_and_proof_apart(cli):
    data = document(name=MARKUP, uncertain={"b": "10%"})
    data["scenarios"] = {MARKUP: data["scenarios"]["step"]}
    result = cli("review", written(yaml.safe_dump(data)), "--samples", 1, "--jobs", 1, "-o", "out", "--json")
    record = json.loads(result.out)
    assert result.code == 0 and "3 of 3 changed plants done" in result.err
    assert list(Path("out").iterdir()) == [Path(record["file"])] and record["file"].endswith(".review.html")
    text = Path(record["file"]).read_text(encoding="utf-8")
    page = Page(text)

    links = [value for name, value in page.attributes if name in ("src", "href", "srcset", "action", "data")]
    assert len(links) == 4 and all(link.startswith("data:image/png;base64,") for link in links)
    assert not page.tags & {"script", "link", "iframe", "object"} and not re.search(r"url\(|@import", text)

    assert all(MARKUP in page.texts[section] for section in (None, "scenarios", "model-error"))
    assert yaml.safe_load(page.texts["spec"].removeprefix("\nThe spec").rpartition("Written by")[0]) == data

    assert f"γ = {record['gamma']}" in page.texts["proven"] and "margin" not in page.texts["proven"]
    assert f"{record['disk_margin']:.3g}" in page.texts["margins"] and "measured" in page.texts["margins"]


def test_the_linear_design_is_the_best_at_the_centre_and_fails_elsewhere():
    controller = designed()
    centre = loop_at_centre(realized_of(controller))
    frozen = document()
    frozen["plant"]["next"] = {"x": "1.6*x + a"}
    best = incrsyn.synthesize(spec_of(frozen))
    assert linear_design(controller, centre.plant).gamma == pytest.approx(best.gamma, rel=2e-3)

    record = incrsyn.review_controller(controller).record()
    assert record["unstable_points"] == 0 and best.gamma < record["frozen_gain"] <= controller.gamma
    assert record["linear"]["unstable_points"] > 0 and record["linear"]["disk_margin"] == 0
    assert record["linear"]["scenarios"]["step"]["rms_error"] > record["scenarios"]["step"]["rms_error"]


def test_model_error_changes_the_plant_and_not_the_controller():
    controller = designed(b=(0.9, 1.15), scale=(0.5, 2))
    review = incrsyn.review_controller(controller, samples=0)
    found, by_hand = review.record()["model_error"], {b: run_by_hand(controller, b) for b in (0.9, 1.15)}
    least, _, greatest = found["scenarios"]["step"]["rms_error"]
    assert found["corners"] == 4 and [least, greatest] == pytest.approx(sorted(by_hand.values()), rel=1e-9)
    assert found["scenarios"]["step"]["worst_parameters"]["b"] == max(by_hand, key=by_hand.get)
    assert [text for text in review.concerns if "changes nothing" in text] == [
        "The uncertain parameter scale changes nothing in the plant, and the controller stays fixed."
    ]


@pytest.mark.parametrize(("share", "is_stable"), [(0.98, True), (1.02, False)])
def test_a_changed_plant_turns_unstable_at_the_gain_margin(share, is_stable):
    most = incrsyn.review_controller(designed()).record()["margins"]["a"]["gain_up"]
    review = incrsyn.review_controller(designed(b=(1, share * most)), samples=0)
    assert (review.record()["model_error"]["disk_margin"] > 0) == is_stable
    assert any("unstable on 1 of 2" in text for text in review.concerns) != is_stable


def test_a_plant_that_cannot_be_built_is_reported_and_stops_no_other():
    data = document(uncertain={"b": [0, 1]})
    data["plant"]["next"]["x"] = "0.4*x + a/b"
    review = incrsyn.review_controller(incrsyn.synthesize(spec_of(data)), samples=1)
    assert review.record()["model_error"]["not_run"] == 1 and review.record()["linear"] is None
    assert any(
        text.startswith("1 of 3 changed plants could not be run in full: with b = 0") for text in review.concerns
    )


def test_many_parameters_get_a_seeded_choice_of_distinct_corners():
    ranges = {f"p{index}": (index, index + 0.5) for index in range(30)}
    chosen = np.array([list(corner.values()) for corner in corners(ranges)])
    assert len(np.unique(chosen, axis=0)) == MOST_CORNERS and np.isin(chosen - np.arange(30), (0, 0.5)).all()
    assert corners(ranges) == corners(ranges)


def test_a_cluster_gives_the_same_figures():
    controller = designed(b=(0.9, 1.15))
    alone = incrsyn.review_controller(controller, samples=1).record()
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(n_workers=1, dashboard_address=None, **options) as cluster:
        assert incrsyn.review_controller(controller, samples=1, scheduler=cluster.scheduler_address).record() == alone
        assert cluster.scheduler.n_tasks == 3


def test_a_pointwise_controller_with_a_varying_parameter_states_its_assumptions():
    data = document(varying={"p": {"range": [0.2, 0.4], "rate": 0.01}}, limits={"u": [-5, 5]})
    data["plant"]["next"]["x"] = "p*x + 0.5*sin(x) + a"
    data["scenarios"]["step"]["inputs"]["p"] = 0.3
    data["synthesis"] = {"method": "pointwise", "realization": "velocity"}
    controller = incrsyn.synthesize(spec_of(data))
    record = incrsyn.review_controller(controller).record()
    assert record["worst_point"].keys() == {"x", "p"} and record["frozen_gain"] <= controller.gamma
    stated = " ".join(assumed(design_of(controller), assumptions_of(realized_of(controller))))
    assert "p in [0.2, 0.4]" in stated and "p changes by at most 0.01" in stated


def test_a_standard_design_from_a_file_of_version_1():
    controller = incrsyn.load_controller(ROOT / "tests/fixtures/spring_h2.standard.controller.json")
    record = incrsyn.review_controller(controller).record()
    assert record["unstable_points"] == 0 and record["frozen_gain"] <= controller.gamma


def test_bad_options_are_refused_with_a_remedy(cli):
    assert cli("review", written(yaml.safe_dump(document())), "--samples", -1).code == 2
    with pytest.raises(incrsyn.InputError, match="Give 0 to"):
        incrsyn.review_controller(designed(), samples=10**6)


def test_the_page_shows_an_equation_as_it_was_written():
    spec = variant("ship")
    assert "  - rudder' = clip(clip(helm, -most_angle, most_angle) - rudder" in _spec_text(spec)
    assert yaml.safe_load(_spec_text(spec)) == spec.document


def test_a_script_without_a_main_guard_is_told_so():
    path = saved(shipped("starter"))
    written(
        f"import incrsyn\nincrsyn.review_controller(incrsyn.load_controller('{path}'), samples=0, jobs=2)", "script.py"
    )
    last = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True).stderr.splitlines()[-1]
    assert 'if __name__ == "__main__"' in last
