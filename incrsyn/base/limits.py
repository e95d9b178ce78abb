"""Sizes past which input is refused. docs/spec.md states them; a test keeps the two in step."""

SPEC_BYTES = 1_000_000
TABLE_BYTES = 30_000_000
CONTROLLER_BYTES = 200_000_000
NESTING = 40
YAML_NODES = 100_000
EXPRESSION_NODES = 5_000
NONLINEAR_NODES = 10_000
TERM_NODES = 100_000
EXPONENT = 1_000
FILTER_ORDER = 20
# From about 40 states Clarabel's ordering treats every row as dense, and a solve takes ten times as long.
STATES = 36
NAMES = 1_000
SCHEDULING_VARIABLES = 100
# Of those, how many a polytope can hold, and how many states the proof by boxes can split.
VERTEX_VARIABLES = 10
BOX_SIDES = 9
UNCERTAIN_PARAMETERS = 8
VERTICES = 2_048
CELLS = 4_096
STEPS = 1_000_000
SWEEP_POINTS = 10_000
TRAJECTORY_ENTRIES = 350_000_000
CONTROLLER_ROWS = 1_000_000
