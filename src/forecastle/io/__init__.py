"""Read, check and convert tables: everything between a user's file and a ``Panel``."""
