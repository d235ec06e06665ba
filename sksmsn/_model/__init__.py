"""A fitted model: fitting, forecasts, simulation, the report and storage."""
