"""Plants as their sources write them."""

from pathlib import Path

import incrsyn
from tests.support import text_of, written


def plant_text(name, *replacements):
    return text_of(Path(__file__).parent / name, *replacements)


def book_plant(name, *replacements, **parameters):
    return incrsyn.load_spec(written(plant_text(name, *replacements)), parameters)
