"""The list of cases. A round has other seeds than the one before it, and the tests run the first."""

from dataclasses import dataclass

from tests.properties.analysis_claims import check_analysis
from tests.properties.loop_claims import check_synthesis
from tests.properties.loops import LAYOUTS, draw_loop
from tests.properties.systems import SYSTEMS
from tests.properties.terms import FAMILIES

# A command's keywords, and n if only one case in n is run with them. A new method is one more entry.
ANALYSES = {
    "incremental": ({"design": "incremental"}, 1),
    "standard": ({"design": "standard"}, 5),
}
SYNTHESES = {
    "incremental": ({"design": "incremental"}, 1),
    "standard": ({"design": "standard"}, 7),
    "affine": ({"design": "incremental", "method": "affine"}, 17),
    "pointwise": ({"design": "incremental", "method": "pointwise"}, 9),
}


@dataclass(frozen=True)
class AnalysisCase:
    variant: str
    family: str
    seed: int

    def __str__(self):
        return f"analyze-{self.variant}-{self.family}-{self.seed}"

    def plant(self):
        generate, _ = SYSTEMS[self.family]
        return generate(self.seed, ANALYSES[self.variant][0]["design"])

    def check(self, folder, reached):
        check_analysis(self.plant(), ANALYSES[self.variant][0], folder, reached)


@dataclass(frozen=True)
class SynthesisCase:
    variant: str
    family: str
    layout: str
    seed: int

    def __str__(self):
        return f"synthesize-{self.variant}-{self.family}-{self.layout}-{self.seed}"

    def loop(self):
        return draw_loop(self.family, self.layout, self.seed, SYNTHESES[self.variant][0]["design"])

    def plant(self):
        return self.loop().plant

    def check(self, folder, reached):
        check_synthesis(self.loop(), SYNTHESES[self.variant][0], folder, reached)


def analysis_cases(round_):
    """Successive seeds go through a family's forms."""
    return [
        AnalysisCase(variant, family, round_ * count + index)
        for variant, (_, share) in ANALYSES.items()
        for row, (family, (_, count)) in enumerate(SYSTEMS.items())
        for index in range(count)
        if (row + index + round_) % share == 0
    ]


def synthesis_cases(round_):
    """One form of each family, in all layouts but one. A flawed plant is refused before its layout matters."""
    return [
        SynthesisCase(variant, name, layout, round_)
        for variant, (_, share) in SYNTHESES.items()
        for row, (name, family) in enumerate(FAMILIES.items())
        for column, layout in enumerate(LAYOUTS if family.continuous else LAYOUTS[:1])
        if column != (row + round_) % len(LAYOUTS) or not family.continuous
        if (row * len(LAYOUTS) + column + round_) % share == share // 4
    ]
