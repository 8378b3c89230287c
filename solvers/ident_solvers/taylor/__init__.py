"""Taylor series of a DAE's outputs and of their tangents, in arithmetic that can recognise zero."""
