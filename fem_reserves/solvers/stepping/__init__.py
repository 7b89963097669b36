"""Time: the integrator with its events, and the adaptive stepper with its two schemes."""
