"""AutoGluon's names and options."""
