"""The stencil route: one DAE, mapped over a mesh that an integrator checks."""
