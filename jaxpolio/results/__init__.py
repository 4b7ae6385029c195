"""What the verbs return. Each result can be read, saved, plotted and turned into a JSON document."""
