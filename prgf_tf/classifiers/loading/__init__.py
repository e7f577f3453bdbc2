"""From a name, file, object or address to a `Classifier`."""
