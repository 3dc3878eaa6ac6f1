"""One module for each command. Its `register` adds it to the parser, and loads nothing heavy."""
