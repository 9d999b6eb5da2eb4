"""The compiled CPU engine, which works only where codes are non-zero."""
