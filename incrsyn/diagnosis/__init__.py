"""Why a design has no solution, and what would have one."""
