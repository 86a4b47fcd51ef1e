"""The HTTP service behind ``forecastle serve``. It needs the extra ``serve``."""
