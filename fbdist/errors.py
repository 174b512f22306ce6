"""The errors that a user is meant to read. Each says where, what, and what to do."""

import logging
from collections.abc import Iterable


class FbdistError(Exception):
    """Base of every error that is shown without a traceback."""

    exit_status = 1


class InputError(FbdistError):
    """The job, an input or the output location is wrong. Running again unchanged cannot help."""

    exit_status = 2


class RunError(FbdistError):
    """The run failed part way. Finished work is kept, and running again resumes it."""


def log_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        logging.getLogger("fbdist").warning("%s", warning)
