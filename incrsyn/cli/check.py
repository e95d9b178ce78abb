from dataclasses import replace

from incrsyn.base import limits
from incrsyn.cli import describe, options, sources, terminal


def command(
    path: options.SpecArgument,
    design: options.DesignOption = options.Design.incremental,
    settings: options.SetOption = None,
) -> None:
    """Validate a spec, and show its wiring and embedding without solving.

    \b
    Example:
      incrsyn check paper.yaml
    """
    from incrsyn.embedding.load_ranges import embedded
    from incrsyn.embedding.rates import state_rates
    from incrsyn.guarantee.assumptions import state_sources
    from incrsyn.guarantee.gaps import second_readings
    from incrsyn.pipeline import chosen_solver
    from incrsyn.planning.inputs import Inputs
    from incrsyn.planning.set_points import advising_ranges, set_point_ranges
    from incrsyn.plant.boundary import boundary_of
    from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
    from incrsyn.requirements.verdict import label
    from incrsyn.robust.request import checked_variables, needs_search
    from incrsyn.spec.places import located

    spec = sources.spec_from(path, settings)
    chosen_solver(spec)
    requirements = [f"{label(each)} ({each.limit:g})" for each in spec.requirements]
    if is_for_tune := bool(spec.requirements and not spec.has_weights):
        from incrsyn.tuning.family import Family

        family = Family.of(spec).with_observers()[0]
        spec = replace(family.spec_at(family.first_guesses()[0]), warnings=spec.warnings)
    channels = spec.diagram.channels
    incremental = design is options.Design.incremental
    controlled = bool(channels.controls or channels.measurements)
    told = len(spec.warnings)
    plant_of = plant_for_synthesis if controlled else plant_for_analysis
    with located(spec), advising_ranges(spec, plant_of):
        spec, model = embedded(spec, plant_of, design.value)
    terminal.tell("warning", spec.warnings[told:])
    plant = model.form.plant
    for scenario in spec.scenarios.values():
        Inputs(spec, scenario, channels.exogenous + plant.varying)
    lists = {
        "states": plant.states,
        "w": channels.exogenous,
        "varying": plant.varying,
        "u": channels.controls,
        "y": channels.measurements,
        "z": channels.performance,
    }
    needs = []
    if controlled:
        boundary = boundary_of(plant)
        lists |= {"sensors": boundary.sensors, "actuators": list(boundary.actuators)}
        terminal.tell("warning", second_readings(spec, boundary.readings.further))
        known = model.form
        if needs_search(spec, known):
            with located(spec):
                known = known.only(checked_variables(spec, known, design.value))
        sources_of_states = state_sources(known, boundary, incremental and spec.observer is not None)
        needs = [*describe.wiring(spec, boundary), *describe.must_know(sources_of_states, incremental)]
        needs += describe.rates(spec, state_rates(spec, model.form) if incremental else {})
    equations = [
        f"{name}{'+' * (index < len(plant.states))} = {spec.brief(value, 5, describe.WIDEST)}"
        for index, (name, value) in enumerate(plant.rows)
    ]
    rows = [
        *((title, ", ".join(names)) for title, names in lists.items() if names),
        *describe.insertions(spec, plant),
        *describe.labelled("wiring", list(dict.fromkeys(equations))),
        *describe.sampling(plant),
        *describe.scheduling(model.form, model.ranges),
        *([("vertices", str(2 ** len(model.ranges)))] if len(model.ranges) <= limits.VERTEX_VARIABLES else []),
        *needs,
        *describe.labelled("uncertain", describe.uncertain(spec)),
        ("scenarios", ", ".join(f"{name} ({run.steps} steps)" for name, run in spec.scenarios.items()) or "none"),
        *describe.labelled("they rest at", filter(None, [set_point_ranges(plant, spec)])),
        *describe.labelled("requirements", requirements),
    ]
    ending = "; this is how `incrsyn tune` would first weight it" * is_for_tune
    terminal.show_table(f"{spec.name}: the spec is valid{ending}", rows)
