"""The job file: schema, units and error messages."""
