"""The exported C behind the interface of a Controller, with its observer's estimate laid open."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import incrsyn

WRAPPER = """
#include "gen_controller.h"
static gen_state state;
void reset(void) {{ gen_reset(&state); }}
int step(const double *given, double *drive) {{
    double in[gen_inputs], out[gen_outputs];
    int status;
    {assignments}
    status = gen_step(&state, in, 0, out);
    *drive = out[gen_out_drive];
    return status;
}}
"""
ESTIMATE = "double *estimate(void) { return state.estimate; }\n"


class Exported:
    def __init__(self, controller, folder, observed):
        self.inputs, self.status = controller.inputs, 0
        # A library is loaded only once from any path.
        folder = Path(tempfile.mkdtemp(dir=folder))
        incrsyn.export_c(controller, folder, prefix="gen")
        assignments = " ".join(f"in[gen_in_{name}] = given[{index}];" for index, name in enumerate(self.inputs))
        (folder / "wrapper.c").write_text(WRAPPER.format(assignments=assignments) + ESTIMATE * observed)
        command = ["cc", "-std=c99", "-shared", "-fPIC", "wrapper.c", "gen_controller.c", "-lm", "-o", "gen.so"]
        subprocess.run(command, cwd=folder, check=True)
        self._library = ctypes.CDLL(str(folder / "gen.so"))

    def reset(self):
        self._library.reset()

    def step(self, inputs):
        given, drive = (ctypes.c_double * len(self.inputs))(*map(inputs.get, self.inputs)), ctypes.c_double()
        self.status = self._library.step(given, ctypes.byref(drive))
        return {"drive": drive.value}

    def estimate(self, size):
        """A view that can be written to."""
        self._library.estimate.restype = ctypes.POINTER(ctypes.c_double)
        return np.ctypeslib.as_array(self._library.estimate(), (size,))
