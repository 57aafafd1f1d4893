"""File formats, for the command line.

A reader gives a `Source`: the file's variables on a grid. Filling gives `Patches`: new values for
some cells. The source applies them to a copy of the file, reads the copy back, and compares it with
the original. Only a copy that differs in the patched cells alone takes its place.
"""
