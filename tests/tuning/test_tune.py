"""`incrsyn tune`, from a spec's requirements to the files that it writes."""

import json
from pathlib import Path

import pytest
import yaml

import incrsyn
from incrsyn.embedding import model
from incrsyn.requirements.of_design import unlimited_noise_gain
from incrsyn.tuning.family import Family
from tests.support import FOR_TUNE, mostly_long, spec_of, written

TANK = """\
# A tank.
name: tank
sample_time: {step}
parameters: {{valve: 0.5}}
plant:
  inputs: [flow, leak]
  derivative: {{h: (flow/{flow} - valve*sqrt(h) - leak)/{time}}}
  outputs: {{level: {level}*h}}
  region: {{h: [0.3, 3]}}
signals: {{e: r - level}}
channels: {{references: [r], disturbances: [leak], controls: [flow], tracking: [e]}}
limits: {{flow: [0, {most}]}}
uncertain: {{valve: 10%}}
scenarios:
  fill:
    duration: {duration}
    initial: steady
    inputs: {{r: {level}*(1 + 0.5*step(k - 2))}}
    requirements: {{settling_time: {settling}, overshoot: 2%, peak: {{flow: {peak}}}}}
requirements: {{disk_margin: 0.8}}
"""


def tank(time=1, flow=1, level=1, settling=3, peak=1.6):
    numbers = {
        "step": 0.1 * time,
        "duration": 15 * time,
        "settling": settling * time,
        "most": 2 * flow,
        "peak": peak * flow,
    }
    return TANK.format(time=time, flow=flow, level=level, **{key: f"{value:.10g}" for key, value in numbers.items()})


def tuned(cli, text, *options):
    result = cli("tune", written(text), "--json", *(options or ("--jobs", "1")))
    return result, json.loads(result.out)


def test_the_tuned_spec_gives_the_same_controller_and_the_users_file_stays(cli):
    result, record = tuned(cli, tank())
    assert result.code == 0
    assert [each["met"] for each in record["requirements"]] == [True] * 4
    assert Path("spec.yaml").read_text() == tank()
    assert Path(record["tuned_spec"]).read_text().count("# A tank.") == 1
    assert cli("synthesize", record["tuned_spec"], "-o", "again.json").code == 0
    assert Path("again.json").read_text() == Path(record["file"]).read_text()
    assert cli("simulate", record["file"], "-o", "runs").code == 0


@pytest.mark.parametrize(
    ("time", "flow", "level"), mostly_long([(1e4, 1e-4, 1e4), (1e-4, 1e4, 1e-4), (60, 1e4, 1e4)], (1e4, 1e-4, 1e4))
)
def test_units_do_not_matter(time, flow, level, cli):
    _, plain = tuned(cli, tank())
    result, scaled = tuned(cli, tank(time, flow, level))
    assert result.code == 0
    assert scaled["gamma"] == pytest.approx(plain["gamma"], rel=0.1)


def test_a_tuned_controller_runs_on_a_changed_copy_of_the_users_own_spec(cli):
    _, record = tuned(cli, tank())
    controller, tuned_text = incrsyn.load_controller(record["file"]), Path(record["tuned_spec"]).read_text()
    assert cli("simulate", record["file"], "--spec", "spec.yaml", "-o", "runs").code == 0
    runs = [
        incrsyn.simulate(controller, "fill", spec=incrsyn.load_spec(written(text), {"valve": 0.7})).columns["flow"]
        for text in (tank(), tuned_text)
    ]
    assert runs[0] == pytest.approx(runs[1], abs=1e-12)
    assert runs[0][-1] == pytest.approx(0.7 * 1.5**0.5, rel=1e-3)
    renamed = cli("simulate", record["file"], "--spec", written(tank().replace("level", "height")))
    assert renamed.code == 2
    assert "needs the signal 'level'" in renamed.err


def test_a_noise_gain_that_nothing_limits_is_shown(cli):
    shown = cli("tune", written(tank()), "--jobs", 1).out
    (path,) = incrsyn.review_controller(incrsyn.load_controller("tank.controller.json"), samples=0).record()[
        "noise_gains"
    ]
    assert f"noise on level reaches flow with a measured gain of up to {path['peak']:.3g}" in shown
    assert "nothing limits" not in cli("tune", written(tank().replace("0.8}", "0.8, noise_gain: 99}")), "--jobs", 1).out


def test_a_roll_off_lowers_the_noise_gain_at_nyquist():
    family, gains = Family.of(spec_of(yaml.safe_load(tank()))), []
    for roll_off in (0.0, 1.0):
        controller = incrsyn.synthesize(family.spec_at(family.first_guesses()[0] | {"roll_off": roll_off}))
        gains.append(unlimited_noise_gain(controller).nyquist)
    assert gains[1] < 0.5 * gains[0]


def test_a_run_that_is_nearer_to_the_regions_edge_than_to_any_requirement_passes(cli):
    text = tank(settling=9, peak=2).replace("[0.3, 3]", "[0.999, 2]").replace("disk_margin: 0.8", "disk_margin: 0.1")
    text = text.replace("overshoot: 2%", "overshoot: 90%").replace("uncertain: {valve: 10%}", "")
    result, record = tuned(cli, text)
    assert (result.code, record["met"]) == (0, True)
    assert incrsyn.tune(incrsyn.load_spec("spec.yaml")).met is True


@pytest.mark.long
def test_the_result_does_not_depend_on_the_jobs(cli):
    files = [Path(tuned(cli, tank(settling=1.5), "--jobs", jobs)[1]["file"]).read_text() for jobs in "12"]
    assert files[0] == files[1]


@pytest.mark.long
def test_requirements_that_conflict_exit_4_with_the_best_design(cli):
    """With a flow of at most 0.75, the level needs more than 2 s to rise."""
    result, record = tuned(cli, tank(settling=1, peak=0.75))
    assert result.code == 4
    assert not all(each["met"] for each in record["requirements"])
    assert "settling time" in result.err
    assert "impossible" not in result.err
    assert incrsyn.verify(record["file"]).gamma == record["gamma"]


def test_an_interruption_keeps_the_best_design_so_far():
    told = []

    def progress(text):
        told.append(text)
        if text.startswith("design 3:"):
            raise KeyboardInterrupt

    found = incrsyn.tune(spec_of(yaml.safe_load(tank(settling=1, peak=0.75))), progress=progress)
    assert (found.stopped, found.designs, found.met) == ("interrupted", 3, False)
    assert found.controller.gamma > 0


def test_a_time_limit_that_leaves_no_design_exits_5(cli):
    result, _ = tuned(cli, tank(), "--time-limit", "1e-6", "--jobs", "1")
    assert result.code == 5
    assert not list(Path().glob("*.json"))


def test_weights_of_ones_own_are_tuned_within_their_ranges(cli):
    document = yaml.safe_load(tank())
    document["parameters"] |= {"effort": 5}
    document["filters"] = {"m": {"input": "e", "tf": "(s + 1)/s"}, "zu": {"input": "flow", "tf": "effort"}}
    document["channels"] |= {"measurements": ["m", "r"], "performance": ["m", "zu"]}
    document["scenarios"]["fill"]["requirements"] = {"settling_time": 5}
    document |= {"tune": {"effort": [0.05, 5]}, "synthesis": {"realization": "velocity", "backoff": 0.05}}
    assert cli("simulate", written(yaml.safe_dump(document)), "-o", "runs").code == 4
    result, record = tuned(cli, yaml.safe_dump(document))
    assert result.code == 0
    assert 0.05 <= record["parameters"]["effort"] < 5


def test_a_csv_file_is_found_from_the_tuned_specs_folder(cli):
    written("t,r\n0,1\n0.2,1\n0.3,1.5\n15,1.5\n", "levels.csv")
    text = tank().replace("inputs: {r: 1*(1 + 0.5*step(k - 2))}", "file: levels.csv")
    result, record = tuned(cli, text, "-o", "deep/down", "--jobs", "1")
    assert result.code == 0
    assert cli("check", record["tuned_spec"]).code == 0


@pytest.mark.long
def test_a_robust_design_of_low_order_can_be_tuned(cli):
    result, record = tuned(cli, tank() + "synthesis: {robust: true, order: 1}\n")
    assert result.code == 0
    assert incrsyn.verify(record["file"]).assumptions["uncertain"] == {"valve": (0.45, 0.55)}
    assert json.loads(Path(record["file"]).read_text())["controller"]["order"] == 1


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("peak: {flow:", "peak: {flw:", 19, "Did you mean 'flow'"),
        ("settling_time: 3", "settling_time: {level: 3}", 19, "tracking"),
        ("settling_time: 3", "settling_time: -3", 19, "positive"),
        ("disk_margin: 0.8}", "disk_margin: 0.8}\ntune: {valve: [2, 1]}", 21, "empty"),
        ("disk_margin: 0.8}", "disk_margin: 0.8}\ntune: {value: [1, 2]}", 21, "valve"),
    ],
)
def test_bad_input_exits_2_with_its_line(old, new, line, words, cli):
    result = cli("tune", written(tank().replace(old, new)))
    assert result.code == 2
    assert f"spec.yaml:{line}:" in result.err
    assert words in result.err


def test_synthesize_sends_a_spec_without_weights_to_tune(cli):
    result = cli("synthesize", written(tank()))
    assert result.code == 2
    assert "incrsyn tune" in result.err


@pytest.mark.long
@pytest.mark.parametrize("name", FOR_TUNE)
def test_the_examples_are_met(name):
    assert incrsyn.tune(incrsyn.load_spec(FOR_TUNE[name])).met


def test_a_slope_without_a_range_is_refused_before_any_search_for_its_bound(monkeypatch):
    """Branch and bound would spend its whole budget on the inflow, for each design."""
    searched = []
    bound = model.upper_bound
    monkeypatch.setattr(model, "upper_bound", lambda *given: searched.append(bound(*given)) or searched[-1])
    text = tank().replace("(flow/1 - valve*sqrt(h) - leak)/1", "(flow - valve*sqrt(h))/h^2 - leak")
    Family.of(spec_of(yaml.safe_load(text)))
    assert searched
    assert all(value < 1e3 for value, _ in searched)


@pytest.mark.parametrize(("own", "written_rates"), [("", {}), ("rates: {h: 1}", {"h": 1})])
def test_a_search_starts_without_the_rates_that_the_region_implies(own, written_rates):
    text = tank().replace("[flow, leak]", "[flow]").replace(" - leak", "").replace("disturbances: [leak], ", "")
    family = Family.of(spec_of(yaml.safe_load(text.replace("  region:", f"  {own}\n  region:"))))
    assert family.document(family.first_guesses()[0])["plant"]["rates"] == written_rates
