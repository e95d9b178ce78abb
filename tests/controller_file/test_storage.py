import json
import random

import numpy as np
import pytest

import incrsyn
from incrsyn import GuaranteeError, InputError
from tests.support import ROOT, SHIPPED, mostly_long, saved, seeds, shipped, variant, written


@pytest.mark.parametrize(
    ("name", "design"),
    [("paper", "incremental"), ("paper", "standard"), ("exothermic", "incremental"), ("spring_h2", "standard")],
)
def test_a_stored_controller_gives_the_same_run(name, design):
    fresh = shipped(name, design)
    scenario = list(fresh.spec.scenarios)[-1]
    first, second = (
        incrsyn.simulate(each, scenario).columns for each in (fresh, incrsyn.load_controller(saved(fresh)))
    )
    np.testing.assert_array_equal(list(first.values()), list(second.values()))


def test_the_documented_norm_holds_on_the_numbers_in_the_file():
    document = json.loads(saved(shipped("reactor")).read_text())
    plant, H, gamma = (
        {key: np.array(value) for key, value in document["plant"].items()},
        np.array(document["certificate"]["factor"]),
        document["gamma"],
    )
    Bu, Cy, Dzu, Dyw, norms = plant["Bu"], plant["Cy"], plant["Dzu"], plant["Dyw"], []
    for rho, vertex in zip(document["scheduling"]["vertices"], document["controller"]["vertices"], strict=True):
        Ap, Cz = (np.tensordot([1, *rho], plant[key], 1) for key in ("A", "Cz"))
        Ac, Bc, Cc, Dc = (np.array(vertex[key]) for key in "ABCD")
        A, B = (
            np.block([[Ap + Bu @ Dc @ Cy, Bu @ Cc], [Bc @ Cy, Ac]]),
            np.vstack([plant["Bw"] + Bu @ Dc @ Dyw, Bc @ Dyw]),
        )
        C, D = np.hstack([Cz + Dzu @ Dc @ Cy, Dzu @ Cc]), plant["Dzw"] + Dzu @ Dc @ Dyw
        scaled = np.block(
            [[H @ A @ np.linalg.inv(H), H @ B / gamma**0.5], [C @ np.linalg.inv(H) / gamma**0.5, D / gamma]]
        )
        norms.append(np.linalg.norm(scaled, 2))
    assert 0 < document["certificate"]["margin"] <= 1 - max(norms) < 1.2 * document["certificate"]["margin"]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "fixtures").glob("*.controller.json")), ids=lambda path: path.name
)
def test_files_of_format_version_1_load_verify_and_simulate(path):
    document = json.loads(path.read_text())
    assert document["version"] == 1
    assert incrsyn.verify(path).gamma == document["gamma"]
    controller = incrsyn.load_controller(path)
    assert incrsyn.simulate(controller, next(iter(controller.spec.scenarios))).metrics["final_error"] < 1e-4


@pytest.mark.parametrize("name", mostly_long(SHIPPED, "paper", "exothermic", "van_der_pol", "spring_linf"))
def test_verify_accepts_every_shipped_spec(name):
    proof = incrsyn.verify(saved(shipped(name)))
    assert proof.gamma == shipped(name).gamma
    assert proof.margin > 0


def changed(*where, to):
    def edit(document):
        for key in where[:-1]:
            document = document[key]
        document[where[-1]] = to(document[where[-1]]) if callable(to) else to

    return edit


def shrunk(vertices):
    centre = np.mean(vertices, axis=0)
    return (centre + 0.999 * (vertices - centre)).tolist()


TAMPERED = [
    ("paper", changed("gamma", to=1.27), "certificate"),
    ("spring_h2", changed("gamma", to=lambda gamma: 0.99 * gamma), "certificate"),
    ("spring_linf", changed("gamma", to=lambda gamma: 0.99 * gamma), "certificate"),
    ("spring_linf", changed("certificate", "lambda", to=0), "certificate"),
    ("paper", changed("controller", "vertices", 1, "D", 0, 0, to=lambda gain: 1.1 * gain), "certificate"),
    ("paper", changed("certificate", "factor", to=np.zeros((8, 8)).tolist()), "certificate"),
    ("spring_decay", changed("spec", "synthesis", "decay", to=0.5), "certificate"),
    *(
        (name, changed("scheduling", "vertices", to=shrunk), "embedding")
        for name in ("paper", "four_tanks", "van_der_pol", "cruise")
    ),
    ("duffing", changed("spec", "plant", "region", "x", to=[-1.5, 1.501]), "embedding"),
    ("paper", changed("spec", "plant", "next", "x2", to="0.901*sin(x1) + x2 + u"), "plant"),
    ("paper", changed("spec", "plant", "next", "x2", to="0.9*tanh(x1) + x2 + u"), "plant"),
    ("paper", changed("plant", "A", 0, 0, 0, to=0.1001), "plant"),
    ("paper", changed("scheduling", "map", to=["cos(x2)"]), "plant"),
    ("paper", changed("objective", to="h2"), "plant"),
    ("disk_observer", changed("observer", "gain", 0, 0, to=lambda gain: -9 * gain), "observer"),
]


@pytest.mark.parametrize(("name", "edit", "step"), TAMPERED)
def test_verify_names_the_step_that_fails(name, edit, step):
    with pytest.raises(GuaranteeError, match=f"the step '{step}' failed"):
        incrsyn.verify(saved(shipped(name), edit))


def test_a_file_whose_certificate_fails_does_not_load():
    with pytest.raises(GuaranteeError):
        incrsyn.load_controller(saved(shipped("paper"), changed("gamma", to=1.0)))


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("state", ["x1", "x2"])
def test_a_run_from_the_edge_of_the_safe_start_stays_inside(state, sign):
    controller = shipped("van_der_pol")
    offset = incrsyn.verify(saved(controller)).starts["step"].offsets[state]
    assert offset > 0.1
    start = {"x1": 0.4, "x2": 0.0}
    start[state] += sign * offset
    spec = variant("van_der_pol", "{r: 0.4}", f"{{r: 0.4}}, initial: {start}")
    assert incrsyn.simulate(controller, "step", spec=spec).left_region is None


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (changed("version", to=4), "newer than.*\n.*Upgrade"),
        (changed("format", to="other"), "not a controller file"),
        (changed("gamma", to=float("nan")), "not finite"),
        (changed("certificate", "factor", to=[[1]]), "certificate.factor has the shape"),
        (changed("controller", to={}), "is missing"),
        (changed("spec", "scenarios", "sine", to={"file": "anything.csv"}), "samples of anything.csv are missing"),
    ],
)
def test_damaged_files(edit, words):
    with pytest.raises(InputError, match=words):
        incrsyn.load_controller(saved(shipped("paper"), edit))


def test_a_disturbed_scenario_is_not_covered():
    def covered(load):
        changes = "{r: 0.5}", f"{{r: 0.5, n: {load}}}, initial: {{x1: 0.5, x2: 0.5}}"
        return incrsyn.verify(saved(incrsyn.synthesize(variant("reactor", *changes)))).starts["step"].covers_initial

    assert (covered(0), covered(100)) == (True, False)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.999])
def test_a_file_that_is_cut_short(share):
    text = saved(shipped("paper")).read_text()
    with pytest.raises(InputError, match="cut short"):
        incrsyn.load_controller(written(text[: int(share * len(text))], "cut.json"))


def test_deep_nesting():
    with pytest.raises(InputError, match="nested too deeply"):
        incrsyn.load_controller(written("[" * 100_000, "deep.json"))


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_mutated_files_verify_or_are_refused(seed):
    rng, outcomes = random.Random(seed), set()
    junk = [
        None,
        True,
        -1,
        0,
        1e308,
        1e-320,
        10**400,
        "",
        "x1",
        "1/0",
        "\ud800",
        [],
        [[]],
        [0],
        {},
        {"a": 1},
        [[1, 2], [3]],
    ]

    def mutate(node):
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.75:
            mutate(node[key])
        elif rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(junk)

    for _ in range(100):
        try:
            incrsyn.verify(saved(shipped(rng.choice(["reactor", "disk_observer", "spring_linf"])), mutate))
            outcomes.add(0)
        except incrsyn.IncrsynError as error:
            outcomes.add(error.exit_code)
    assert outcomes == {0, 2, 4}
