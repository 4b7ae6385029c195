"""A model beside counts: what was counted, the observation model, the free parameters, and the problem of them all."""
