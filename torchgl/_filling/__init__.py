"""`GapFiller` and `fill_gaps`: estimates for missing readings, from the past and the neighbours."""
