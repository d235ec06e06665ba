"""Warnings that sksmsn raises, so that they can be filtered by class."""

__all__ = ["IntegrationWarning", "MissingGroupsWarning", "SlowEtaWarning"]


class MissingGroupsWarning(UserWarning):
    """Subject ids are absent, or nearly match known ones, so rows lose their subject."""


class SlowEtaWarning(UserWarning):
    """Numba could not compile ``eta``, so it is called through Python."""


class IntegrationWarning(UserWarning):
    """An integral over the random effects is less accurate than was asked for."""
