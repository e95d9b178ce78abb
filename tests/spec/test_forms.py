"""Specs as people save and type them give the same plant as the clean one."""

import re

import numpy as np
import pytest

import incrsyn
from incrsyn.embedding.form import affine_form
from incrsyn.plant.generalized import plant_for_synthesis
from tests.support import text_of, variant, written

PAPER = text_of("paper")


def matrices(text):
    system = affine_form(plant_for_synthesis(incrsyn.load_spec(written(text))), "incremental").system
    return np.concatenate([matrix.ravel() for matrix in vars(system).values()])


def renamed(**names):
    return re.sub(r"\w+", lambda match: names.get(match[0], match[0]), PAPER)


FORMS = {
    "byte-order mark": PAPER.encode("utf-8-sig"),
    "UTF-16": PAPER.encode("utf-16"),
    "UTF-16 without a mark": PAPER.encode("utf-16-be"),
    "Windows-1252": ("# Tóth – 20 °C\n" + PAPER.replace("q - 1", "q – 1")).encode("cp1252"),
    "CRLF": PAPER.replace("\n", "\r\n"),
    "exponent": text_of("paper", "0.1*x1", "1e-1*x1", "tf: 0.2}", "tf: 2e-1}"),
    "powers": text_of("paper", "0.9*sin", "3^2*10**-1*sin"),
    "minus sign": PAPER.replace(" - ", " − "),
    "no-break space": PAPER.replace(" ", "\u00a0"),
    "Greek": renamed(x1="θ", x2="ω", alpha="α"),
    "micro and mu": text_of("paper", "alpha: 1/pi", "µ: 1/pi\n  alpha: μ"),
    "sympy's names": renamed(x1="I", x2="E", e="S", m="N", alpha="gamma", u="lambda"),
    "YAML's words": renamed(x1="on", x2="no", e="off", r="yes", alpha="true"),
    "k, t, s and z": renamed(x1="t", x2="s", e="z"),
    "one name for a list": PAPER.replace("[u]", "u").replace("[r]", "r").replace("[ze, zu]", "ze, zu"),
    "z^-1": text_of("paper", "(q + alpha)/(q - 1)", "(1 + alpha*z^-1)/(1 - z^-1)"),
    "common factors": text_of("paper", "(q + alpha)/(q - 1)", "(q + alpha)*(0.1*q + 0.1)/(0.1*q^2 - 0.1)"),
    "coefficients": text_of("paper", "tf: (q + alpha)/(q - 1)", "num: [1, alpha], den: [1 -1], domain: z"),
    "MATLAB rows": text_of("paper", "tf: (q + alpha)/(q - 1)", "num: [2 - 1 +alpha], den: [(3 -2) −2/2], domain: z"),
    "tab on a blank line": PAPER.replace("\n\n", "\n\t\n"),
    "filter matrices": text_of("paper", "tf: (q + alpha)/(q - 1)", "A: 1, B: 2, C: (1 + alpha)/2, D: 1, domain: z"),
    "alias": text_of("paper", "inputs: [u]", "inputs: &u [u]", "controls: [u]", "controls: *u"),
    "document markers": f"---\n{PAPER}...\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_same_plant(form):
    np.testing.assert_array_equal(matrices(FORMS[form]), matrices(PAPER))


@pytest.mark.parametrize("A", ["[[0.1, -1], [0, 1]]", "[0.1 -1; 0 1]", "[0.1, -1; 0, 1]"])
def test_plant_as_matrices(A):
    block = PAPER[PAPER.index("  next:") : PAPER.index("signals:")]
    state_space = f"  state_space: {{domain: z, A: {A}, B: [0, 1], C: [1, 0], outputs: y}}\n"
    np.testing.assert_array_equal(
        matrices(PAPER.replace(block, state_space)), matrices(PAPER.replace("0.9*sin(x1) + ", ""))
    )


def test_name_defaults_to_the_stem_and_parameters_can_be_set():
    spec = incrsyn.load_spec(written(text_of("paper", "name: paper\n", ""), "mine.yaml"), {"alpha": 0.25})
    assert spec.name == "mine"
    assert spec.diagram.filters["m"].numerator == (4, 1)


def test_a_parameter_hidden_by_a_special_name_is_a_warning():
    (warning,) = variant("paper", "  alpha:", "  k: 3\n  alpha:").warnings
    assert "'k' here is the variable of a scenario" in warning.cause


def test_a_guessed_code_page_is_a_warning():
    (warning,) = incrsyn.load_spec(written(renamed(x2="ток").encode("cp1251"))).warnings
    assert "Windows-1252" in warning.cause


def test_unused_signal_is_a_warning_with_its_line():
    (warning,) = variant("paper", "[ze, zu]", "[ze]").warnings
    assert "'zu' is a filter that is unused" in warning.cause
    assert warning.place == "spec.yaml:20"
