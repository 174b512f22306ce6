"""Running stages: plans, records, reuse and repair. Knows no science."""
