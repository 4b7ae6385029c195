"""A case file's counts by period, from `read_cases`. The reading is in `data`, which others share."""
