"""`brexbench solvers`."""


def solvers() -> None:
    """List the solvers and their options."""
    from brexbench.solvers import registry
    from brexbench.solvers.plugins import finding

    for name, (_, description) in registry.SOLVERS.items():
        fields = registry.load(name).Options.model_fields
        print(f"{name:<7}{description}\n{'':<7}options: {', '.join(f'{key}={f.default}' for key, f in fields.items())}")
    for name, point in finding.installed().items():
        print(f"{name:<6} {point.value}, from an installed package (for `run`)")
