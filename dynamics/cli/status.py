"""The exit statuses of the command."""

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
