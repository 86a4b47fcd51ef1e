"""Turn a file into a table and a recipe.

A file is read in three steps:

1. ``files.py`` opens it as ``Cells``, which are named columns of text or of typed values.
2. ``layout.py`` decides what the columns mean, and writes that down as a ``Recipe``.
3. ``parse.py`` follows the recipe, and returns a long table.

Each decision lists its candidates and scores them, and ``choice.py`` picks the best one.
"""
