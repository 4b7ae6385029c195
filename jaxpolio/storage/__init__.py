"""Every format that is written to be read again, as a typed record: studies, saved fits and result folders."""
