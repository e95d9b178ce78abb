"""Where the same gamma allows it, a controller that would be warned of gives way to a tamer one."""

import control
import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.errors import TimeLimitError
from tests.export.harness import Plant, assert_same, compiled
from tests.support import deviations, hard_case, saved, variant

SPRING = "w + u", "w + u - 0.1*sin(p)"


def untamed(spec, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("incrsyn.margins.noise_reduction.MOST_STATES", 0)
        return incrsyn.synthesize(spec, **options)


def noise_gain(controller):
    """Of the controller alone, at Nyquist."""
    realized = realized_of(controller)
    K = realized.gain_at(realized.gain.centre, np.zeros(0))
    return abs(control.ss(K[:-1, :-1], K[:-1, -1:], K[-1:, :-1], K[-1:, -1:], 1)(-1))


@pytest.mark.parametrize(
    ("changes", "method"),
    [((), "projection"), (SPRING, "projection"), (SPRING, "pointwise")],
    ids=["linear", "vertices", "pointwise"],
)
def test_less_noise_gain_at_the_same_gamma(changes, method):
    spec = hard_case("noise_free", *changes)
    wild, tame = untamed(spec, method=method), incrsyn.synthesize(spec, method=method)
    assert tame.gamma == wild.gamma == incrsyn.verify(saved(tame)).gamma
    assert noise_gain(tame) < noise_gain(wild) / 10
    assert noise_gain(incrsyn.load_controller(saved(tame))) == pytest.approx(noise_gain(tame))


@pytest.fixture(scope="module")
def tamed_pointwise(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("spec"))
        controller = incrsyn.synthesize(
            hard_case("noise_free", *SPRING, "duration: 20", "duration: 1"), method="pointwise"
        )
    assert design_of(controller).law.claim.disturbances is not None
    return controller


def test_a_tamed_pointwise_controller_keeps_the_inequality_of_the_spec(tamed_pointwise):
    factor, gamma = design_of(tamed_pointwise).law.factor, tamed_pointwise.gamma
    kicks = 30 * np.random.default_rng(0).normal(size=(80, 1))
    for now, then, w, z, _ in deviations(tamed_pointwise, "step", np.array([2.0, -1, 0]), kicks):
        assert np.sum((factor @ then) ** 2) - np.sum((factor @ now) ** 2) <= gamma * w @ w - z @ z / gamma


def test_its_c_code_matches_python(tamed_pointwise):
    plant = Plant(tamed_pointwise, "step")
    assert_same(plant.loop(compiled(tamed_pointwise)), plant.columns, ["u"], 1e-7)


def test_disturbances_that_its_storage_does_not_cover_are_refused(tamed_pointwise):
    def enlarged(document):
        document["certificate"]["disturbances"] = (100 * np.array(document["certificate"]["disturbances"])).tolist()

    with pytest.raises(incrsyn.GuaranteeError):
        incrsyn.verify(saved(tamed_pointwise, enlarged))


def test_a_design_with_no_warning_is_left_alone():
    assert saved(incrsyn.synthesize(variant("paper"))).read_text() == saved(untamed(variant("paper"))).read_text()


def test_the_first_design_stands_if_the_time_runs_out(monkeypatch):
    def too_slow(*_):
        raise TimeLimitError("the time ran out", "Wait longer.")

    monkeypatch.setattr("incrsyn.margins.noise_reduction.at_same_gamma", too_slow)
    spec = hard_case("noise_free")
    assert noise_gain(incrsyn.synthesize(spec, time_limit=1000)) == noise_gain(untamed(spec))


def test_a_ringing_controller_gives_way_to_one_that_still_warns_of_noise():
    spec = variant("ship", " - 0.1*noise", "", "[wind, noise]", "[wind]")
    assert "rings at Nyquist" in untamed(spec).warnings[0].cause
    (warning,) = incrsyn.synthesize(spec).warnings
    assert "amplifies sensor noise" in warning.cause
    assert "rings" not in warning.cause
