"""An FMU's variables, and the modelDescription.xml of FMI 2.0 that lists them."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import incrsyn
from incrsyn.base.wording import fresh_name, printable
from incrsyn.controller import Controller
from incrsyn.export.fmu_timing import Timing
from incrsyn.export.ports import SupervisoryPorts, input_roles
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import Status


@dataclass(frozen=True)
class Variable:
    """One scalar variable of an FMU, as modelDescription.xml lists it."""

    name: str
    causality: str
    description: str
    type: str = "Real"
    start: float = 0.0


def variables_of(deployment: Deployment) -> dict[str, list[Variable]]:
    """List the FMU's variables in the template's groups. Each one's place among them all is its value reference."""
    signals, ports = deployment.signals, SupervisoryPorts.of(deployment.signals)
    taken = {*signals.inputs, *signals.outputs, ports.manual, ports.status, *ports.present}

    def added(name: str) -> str:
        taken.add(name := fresh_name(name, taken))
        return name

    # An unmeasured state may be that of a filter on an actuator, and then bears the actuator's name.
    inputs = [added(f"{name}_state") if name in signals.outputs else name for name in signals.inputs]
    usual = dict(zip(signals.varying, deployment.varying.usual.tolist(), strict=True))
    bits = ", ".join(f"{flag.value} {flag.name}".lower() for flag in Status)
    return {
        "inputs": [
            Variable(name, "input", role, start=usual.get(name, 0.0))
            for name, role in zip(inputs, input_roles(signals), strict=True)
        ],
        "present": [
            Variable(name, "input", f"where {output} is under manual control")
            for name, output in zip(ports.present, signals.outputs, strict=True)
        ],
        "starts": [
            Variable(added(f"{name}_start"), "parameter", f"the first value of the filter state {name}")
            for name in signals.filters
        ],
        "outputs": [Variable(name, "output", "actuator") for name in signals.outputs],
        "status": [Variable(ports.status, "output", f"0 if all is well, or a sum of: {bits}", "Integer")],
        "manual": [Variable(ports.manual, "input", "while true, the outputs follow their present values", "Boolean")],
    }


def model_description(
    controller: Controller, variables: list[Variable], identifier: str, guid: str, sources: list[str], timing: Timing
) -> bytes:
    """Return the FMU's modelDescription.xml, for FMI 2.0 co-simulation."""
    spec, realization = controller.spec, controller.realization
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=printable(spec.name, " "),
        guid=guid,
        description=printable(
            f"The {controller.design} design in the {realization} realization,"
            f" sampled every {timing.period} {timing.unit}",
            " ",
        ),
        generationTool=f"incrsyn {incrsyn.__version__}",
        variableNamingConvention="flat",
    )
    abilities = [
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    ]
    interface = SubElement(root, "CoSimulation", {"modelIdentifier": identifier} | dict.fromkeys(abilities, "true"))
    SubElement(interface, "SourceFiles").extend([Element("File", name=name) for name in sources])
    if timing.unit != "s":
        SubElement(SubElement(root, "UnitDefinitions"), "Unit", name=timing.unit)
    categories = [Element("Category", name=name) for name in ("logStatusWarning", "logStatusError")]
    SubElement(root, "LogCategories").extend(categories)
    SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=f"{100 * timing.period:.15g}", stepSize=repr(timing.step)
    )
    listed = SubElement(root, "ModelVariables")
    listed.extend([_element(each, place) for place, each in enumerate(variables)])
    if timing.unit != "s":
        clock = {"name": fresh_name("time", [each.name for each in variables]), "valueReference": str(len(variables))}
        SubElement(SubElement(listed, "ScalarVariable", clock, causality="independent"), "Real", unit=timing.unit)
    # An output changes only in a step. During the initialization it depends on all inputs, as it does with none listed.
    outputs = [str(place + 1) for place, each in enumerate(variables) if each.causality == "output"]
    structure = SubElement(root, "ModelStructure")
    SubElement(structure, "Outputs").extend([Element("Unknown", index=index, dependencies="") for index in outputs])
    SubElement(structure, "InitialUnknowns").extend([Element("Unknown", index=index) for index in outputs])
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _element(variable: Variable, reference: int) -> Element:
    changes = "continuous" if variable.type == "Real" else "discrete"
    element = Element(
        "ScalarVariable",
        name=variable.name,
        valueReference=str(reference),
        description=variable.description,
        causality=variable.causality,
        variability="fixed" if variable.causality == "parameter" else changes,
    )
    start = "false" if variable.type == "Boolean" else repr(variable.start)
    SubElement(element, variable.type, {} if variable.causality == "output" else {"start": start})
    return element
