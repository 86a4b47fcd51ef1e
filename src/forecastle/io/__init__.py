"""Tables at the edge, arrays inside: everything between a file and a Panel."""
