"""Other people's files: a reader or writer per format."""
