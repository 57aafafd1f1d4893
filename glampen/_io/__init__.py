"""People and their formats: the command line, files and labelled arrays."""
