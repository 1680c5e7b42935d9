"""`minimize`: its steps, its certificate, and the derivative of its solution."""
