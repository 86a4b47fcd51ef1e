"""Switch off each part of the default in turn, and measure what is lost."""
