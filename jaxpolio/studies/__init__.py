"""From a study and keywords to a verb's options, and from those to the model that they describe."""
