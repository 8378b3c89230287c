"""Which parameters can be estimated: sensitivities, rankings, subsets and procedures."""
