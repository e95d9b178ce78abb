from dataclasses import asdict
from textwrap import shorten

import incrsyn
from incrsyn.cli import describe, options, sources, terminal


def command(
    path: options.SpecArgument,
    design: options.DesignOption = options.Design.incremental,
    solver: options.SolverOption = None,
    settings: options.SetOption = None,
    time_limit: options.TimeLimitOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Bound the gain of a system that has no controller.

    \b
    Examples:
      incrsyn analyze sine.yaml
      incrsyn analyze sine.yaml --design standard --json
    """
    spec = sources.spec_from(path, settings)
    if controls := spec.diagram.channels.controls:
        terminal.message(f"note: this is the open loop; the controls ({', '.join(controls)}) are held at zero")
    with terminal.progress(spec.name) as progress:
        result = incrsyn.analyze(spec, design=design.value, solver=solver, time_limit=time_limit, progress=progress)
    if as_json:
        warnings = {"warnings": list(map(str, spec.warnings))}
        terminal.show_json({"name": spec.name, "design": design.value} | asdict(result) | warnings)
        return
    variables = [
        f"{shorten(name, describe.WIDEST, placeholder=' ...')} in {describe.interval(*span)}"
        for name, span in result.scheduling.items()
    ]
    rows = [
        *describe.variable_rows(variables, "system"),
        *describe.guarantee(result.objective, design.value, result.gamma, spec.settings.decay),
        *describe.h2_meaning(spec, result.gamma),
    ]
    if result.gamma and result.frozen_gain:
        excess = result.gamma / result.frozen_gain - 1
        found = f"{result.frozen_gain:.5g} is the largest gain found at a frozen point"
        rows.append(("frozen", f"{found}; gamma is {excess:.1%} above it"))
    if result.sampling_mismatch:
        words = f"the model's step responses differ from the differential equation's by {result.sampling_mismatch:.1%}"
        rows.append(("sampling", f"measured mismatch: {words}"))
    terminal.show_table(
        f"{spec.name}: {design.value} analysis", [*rows, ("certificate", f"proven, margin {result.margin:g}")]
    )
