"""Files as loggers and people save them, long runs, and commands that meet each other or Ctrl-C."""

import os
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from incrsyn import InputError
from incrsyn.batch import sweep
from incrsyn.equilibria import trajectory
from incrsyn.expressions import terms
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.plots.canvas import thinned
from incrsyn.spec.table import read_table
from tests.export.harness import printed
from tests.support import COMMAND, ROOT, embedded, saved, shipped, text_of, variant, written

FROM_FILE = "{steps: 100, inputs: {r: 1}}", "{file: log.csv}", "", "sample_time: 0.1"


def table_of(text, time_unit="s"):
    warnings = []
    return read_table(written(text, "log.csv"), ["r"], warnings, time_unit), " ".join(map(str, warnings))


@pytest.mark.parametrize(
    "name",
    [
        *("time_s", "Zeit [s]", "timestamp", "Time Stamp", "TIME", "t_sec", "t/s", "T", "ElapsedTime", "elapsed_s"),
        *("simTime", "Time in seconds", "seconds", "Temps (s)", "tiempo", "时间", "tout", "PLC time", "%time"),
    ],
)
def test_a_likely_name_is_the_time(name):
    assert table_of(f"{name},r\n0,0\n0.5,1\n1,2\n") == ({"t": [0, 0.5, 1], "r": [0, 1, 2]}, "")


def test_a_log_plays_at_its_own_speed(cli):
    written("time_s,r\n0,0\n0.5,1\n1,2\n", "log.csv")
    assert "step1 (11 steps)" in cli("check", written(text_of("paper", *FROM_FILE))).out


@pytest.mark.parametrize(
    "times",
    [
        ("1735689599.6", "1735689599.7", "1735689600.6"),
        ("2024-12-31 23:59:59.6", "2024-12-31 23:59:59.7", "2025-01-01 00:00:00.6"),
        ("2024-12-31T23:59:59.6Z", "2024-12-31T23:59:59.7Z", "2025-01-01T01:00:00.6+01:00"),
        ("9:59:59.6", "9:59:59.7", "10:00:00.6"),
    ],
)
def test_a_timestamp_counts_from_the_first_row(times):
    assert table_of("timestamp,r\n" + "".join(f"{time},1\n" for time in times))[0]["t"] == [0, 0.1, 1]


def test_a_date_is_converted_to_the_unit_of_the_spec():
    assert table_of("Time,r\n08:00:00,1\n08:01:30,2\n", "min")[0]["t"] == [0, 1.5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_ms,r\n0,1\n", "not in seconds, but in 'ms'"),
        ("timestamp,r\n1735689599600,1\n", "unknown unit"),
        ("time,r\n01/02/2024 10:00,1\n", "cannot be read"),
        ("time,r\n10:00:00,1\nlater,2\n", "'later' cannot be read"),
        ("timestamp,elapsed_s,r\n0,0,1\n", "the time stands twice"),
    ],
)
def test_a_doubtful_time_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        table_of(text)


@pytest.mark.parametrize(
    ("text", "kept", "words"),
    [
        ("x,r\n0,1\n5,2\n", {"r"}, "'x' is not used, and each row is taken as one step"),
        ("t,r,T,remark\n0,1,20,ok\n", {"t", "r"}, "'T', 'remark' are not used"),
        ("r,T_amb,dead time\n1,20,3\n", {"r"}, "'T_amb', 'dead time' are not used"),
        (",r\n0,1\n", {"r"}, "'number 1' is not used"),
        ("k,t,r\n0,0,1\n", {"t", "r"}, "'k' is not used"),
        ("t,r\n500,1\n501,2\n", {"t", "r"}, "starts at 500"),
    ],
)
def test_no_column_is_dropped_without_a_word(text, kept, words):
    table, said = table_of(text)
    assert table.keys() == kept
    assert words in said


@pytest.mark.parametrize("zero", [0.5, -1, 3, 1.002])
def test_a_trajectory_in_stretches_is_the_one_that_is_solved_whole(monkeypatch, zero):
    """With zero dynamics that are stable, on the edge, unstable and slow."""
    spec = incrsyn.load_spec(
        written(
            f"plant: {{inputs: u, next: {{a: b, b: 0.3*sin(a) + u}}, outputs: {{y: b - ({zero})*a}}}}\n"
            "signals: {e: r - y}\nfilters: {m: {input: e, tf: (z - 0.5)/(z - 1)}}\n"
            "channels: {references: r, controls: u, measurements: m, performance: [m, u], tracking: e}\n"
        )
    )
    equations, r = plant_for_synthesis(spec).steady_equations(np.ones(4)), 0.1 * np.sin(np.arange(400.0) / 9)[:, None]
    whole, _ = trajectory.follow(equations, r)
    monkeypatch.setattr(trajectory, "_ENTRIES_AT_ONCE", 7000)
    parts, worst = trajectory.follow(equations, r)
    assert worst is None
    np.testing.assert_allclose(parts[:, 1] - zero * parts[:, 0], r[:, 0], atol=1e-12)
    np.testing.assert_allclose(parts[1:, 0], parts[:-1, 1], atol=1e-12)
    np.testing.assert_allclose(parts[:, [0, 1, 3]], whole[:, [0, 1, 3]], atol=1e-5)


@pytest.mark.long
def test_the_memory_of_a_run_grows_as_its_table_does(cli):
    def peak(steps):
        other = written(
            text_of("paper", "{steps: 100, inputs: {r: 1}}", f"{{steps: {steps}, inputs: {{r: sin(k/9)}}}}")
        )
        tracemalloc.start()
        assert cli("simulate", file, "--spec", other, "--scenario", "step1").code == 0
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    file = saved(shipped("paper"))
    peak(100)
    growth = peak(34_000) - peak(17_000)
    header, *rows = Path("step1.csv").read_text().splitlines()
    assert len(rows) == 17_000
    assert growth < 3 * 17_000 * 8 * len(header.split(","))


def test_a_run_that_cannot_have_its_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("incrsyn.simulation.run._BYTES_A_VALUE", 2**50)
    with pytest.raises(InputError, match="100 steps of 'step1' need about"):
        incrsyn.simulate(shipped("paper"), "step1")


def test_a_thinned_curve_keeps_its_ends_and_a_lone_spike():
    times, values = np.arange(100_003.0), np.zeros(100_003)
    values[[777, 50_001]] = 5, -3
    few = dict(zip(*thinned(times, values), strict=True))
    assert len(few) < 10_000
    assert [few[time] for time in (0, 777, 50_001, 100_002)] == [0, 5, -3, 0]


def test_a_second_sweep_into_the_folder_is_refused_until_the_first_has_ended(cli, monkeypatch):
    arguments = ["sweep", str(written(text_of("paper"))), "--vary", "alpha=0.3", "--jobs", "1", "-o", "out"]
    design, seconds = sweep.design_point, []

    def meanwhile(point):
        seconds.append(subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, check=False))
        return design(point)

    monkeypatch.setattr(sweep, "design_point", meanwhile)
    assert cli(*arguments).code == 0
    assert seconds[0].returncode == 2
    assert "another sweep of 'paper' is writing here" in seconds[0].stderr
    assert cli(*arguments).code == 0


def test_the_work_on_a_table_grows_in_proportion_to_its_points():
    def slopes_taken(count):
        points = np.linspace(-5, 5, count).round(4)
        terms.slope.cache_clear()
        embedded({"x": f"interp(x, {points.tolist()}, {np.tanh(points).round(6).tolist()})/2"}, {"x": [-4, 4]})
        return sum(terms.slope.cache_info()[:2])

    assert slopes_taken(200) < 2.5 * slopes_taken(100)


@pytest.mark.parametrize(
    ("points", "values"),
    [([0, 1, 1e12], [0, 2, 1e12]), ([-1e15, 0, 1, 1e15], [-1e15, 0, 3, 1e15]), ([-1e9, 0.3, 1], [7e8, 0.1, 0])],
)
@pytest.mark.parametrize("factor", ["1", "y"])
def test_a_far_end_point_costs_no_digits(points, values, factor):
    def exact(x):
        x = min(max(Fraction(x), Fraction(points[0])), Fraction(points[-1]))
        i = max(index for index, point in enumerate(points[:-1]) if point <= x)
        (a, b), (c, d) = (map(Fraction, each[i : i + 2]) for each in (points, values))
        return float(c + (d - c) * (x - a) / (b - a))

    table = Program([parse(f"interp(x, {points}, [{', '.join(f'{value}*{factor}' for value in values)}])")], ["x", "y"])
    for x in (-0.123456789, 0.123456789, 2.3456789, 3e15, -3e15):
        tolerance = 1e-14 * max(abs(x), 1)
        assert table(np.array([x, 1.0]))[0] == pytest.approx(exact(x), abs=tolerance, rel=0)
        assert table.rows(np.array([[x, 1.0]]))[0, 0] == pytest.approx(exact(x), abs=tolerance, rel=0)


def test_a_far_end_point_leaves_a_run_as_it_is_with_a_near_one():
    def plant(end):
        return variant("paper", "0.9*sin(x1)", f"0.5*interp(x1, [-{end}, 0, {end}], [-{end}/2, 0, {end}])")

    controller = incrsyn.synthesize(plant(1e13))
    far, near = (incrsyn.simulate(controller, "step1", spec=spec).columns for spec in (None, plant(100)))
    np.testing.assert_allclose(far["x1"], near["x1"], atol=1e-12)
    np.testing.assert_allclose(printed(controller, scenario="step1")["u"], near["u"], atol=1e-9)


def test_one_step_past_the_limit_is_counted_exactly():
    with pytest.raises(InputError, match="has 1,000,001 steps, past the limit of 1,000,000"):
        variant("paper", "{steps: 100, inputs: {r: 1}}", "{steps: 1000001}")


@pytest.mark.parametrize("fence", ["```yaml\n{}```\n", "\n```\n{}\n```", "~~~ yml\n{}~~~\n\n"])
def test_a_spec_in_a_markdown_fence_is_read(fence):
    assert incrsyn.load_spec(written(fence.format(text_of("paper")))).document == variant("paper").document


def test_text_around_a_fence_is_not_dropped():
    with pytest.raises(InputError, match="Markdown fence") as caught:
        incrsyn.load_spec(written(f"Here it is:\n```yaml\n{text_of('paper')}```\nGood luck.\n"))
    assert caught.value.findings[0].place == "spec.yaml:2"


@pytest.mark.parametrize(
    ("module", "handler"),
    [("typer", "raise"), ("incrsyn.errors", "raise"), ("numpy", "raise"), ("numpy", "raise ImportError('failed')")],
)
def test_ctrl_c_during_an_import_gives_no_traceback(module, handler):
    """The process interrupts itself at that import. A compiled library may turn that into an ImportError."""
    script = f"""
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                {handler}
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from incrsyn.cli.main import main
main()
"""
    command = [sys.executable, "-c", script, "check", written(text_of("paper"))]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert (result.returncode, result.stderr.strip()) == (130, "interrupted")
