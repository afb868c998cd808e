"""Act at a known point of a fit, through its log."""

import logging
from contextlib import contextmanager


@contextmanager
def after_pass(number, action):
    def watch(record):
        if record.getMessage().startswith(f"pass {number}:"):
            action()
        return True

    logger = logging.getLogger("kexp_dask")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)
        logger.setLevel(level)


def passes_in(verbose_output):
    return [int(line.split()[2][:-1]) for line in verbose_output.splitlines() if ": pass " in line]


def interrupt():
    raise KeyboardInterrupt
