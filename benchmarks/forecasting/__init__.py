"""Which graph forecasts best."""
