"""The orders in which importers call an FMU."""

import fmpy
from fmpy.fmi2 import FMU2Slave

# The sample time of the cases.
PERIOD = 0.5


class Slave:
    """An instance behind the interface of a Controller. It sets the inputs, steps, and then reads the outputs."""

    def __init__(self, folder, controller, start=0.0):
        description = fmpy.read_model_description(folder)
        self.places = {each.name: each.valueReference for each in description.modelVariables}
        self.fmu = FMU2Slave(
            guid=description.guid, unzipDirectory=folder, modelIdentifier=description.coSimulation.modelIdentifier
        )
        self.fmu.instantiate()
        self.inputs, self.outputs, self.start = controller.inputs, controller.outputs, start
        self.reset()

    def reset(self, parameters=None, stop=None):
        self.fmu.reset()
        self.fmu.setupExperiment(startTime=self.start, stopTime=stop)
        self.set(parameters or {})
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.time = self.start

    def set(self, values):
        self.fmu.setReal([self.places[name] for name in values], list(values.values()))

    def read(self):
        (self.status,) = self.fmu.getInteger([self.places["status"]])
        return dict(zip(self.outputs, self.fmu.getReal([self.places[name] for name in self.outputs]), strict=True))

    def advance(self, size):
        result = self.fmu.fmi2DoStep(self.fmu.component, self.time, size, True)
        self.time += size
        return result

    def take_over(self, outputs):
        self.fmu.setBoolean([self.places["manual"]], [True])
        self.set({f"{name}_present": value for name, value in outputs.items()})

    def early_outputs(self):
        return {}

    def step(self, inputs, target=None):
        self.set({name: inputs[name] for name in self.inputs})
        self.advance(PERIOD)
        outputs = self.read()
        self.fmu.setBoolean([self.places["manual"]], [False])
        return outputs


class FineSteps(Slave):
    """Its steps are uneven parts of the sample time, between which the inputs go astray."""

    def step(self, inputs, target=None):
        self.set({name: inputs[name] for name in self.inputs})
        seen = []
        for share in (0.1, 0.2, 0.3, 0.4):
            self.advance(share * PERIOD)
            seen.append(self.read())
            self.set({"y": 0.7})
        assert all(outputs == seen[0] for outputs in seen)
        self.fmu.setBoolean([self.places["manual"]], [False])
        return seen[0]
