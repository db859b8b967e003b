"""From a system's formulas to compiled loops: the stencil, its source code, and the compiler."""
