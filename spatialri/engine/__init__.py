"""Running a model: `Simulation`, the steppers that move it and the code generated for them."""
