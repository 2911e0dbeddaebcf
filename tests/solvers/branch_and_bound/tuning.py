"""Change an algorithm's settings for one test, so that a small problem takes the path of a large one."""


def tune(monkeypatch, module, **values):
    """Replace these fields of the module's `SETTINGS`. Compiled kernels keep the values that they were built with."""
    monkeypatch.setattr(module, "SETTINGS", module.SETTINGS._replace(**values))
