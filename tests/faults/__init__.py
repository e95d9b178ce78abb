"""Small specs on which a release went wrong. The tests beside them hold the right answers."""

from functools import cache
from pathlib import Path

import incrsyn
from incrsyn.controller import design_of
from tests.support import once_a_run, saved, text_of, written

FOLDER = Path(__file__).parent


def spec_file(name, *replacements):
    return written(text_of(FOLDER / name, *replacements), f"{name}.yaml")


def fault(name, *replacements):
    return incrsyn.load_spec(spec_file(name, *replacements))


@once_a_run
def _design(name):
    return design_of(incrsyn.synthesize(incrsyn.load_spec(FOLDER / f"{name}.yaml")))


@cache
def designed(name):
    return incrsyn.Controller(_design(name))


def controller_file(name):
    return saved(designed(name), name=f"{name}.controller.json")
