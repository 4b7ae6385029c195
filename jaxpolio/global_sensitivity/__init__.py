"""Global sensitivity analysis: which values matter to an outcome over their whole ranges."""
