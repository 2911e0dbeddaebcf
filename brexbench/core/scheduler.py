"""The connection to a Dask scheduler."""

from typing import TYPE_CHECKING

from brexbench.core.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def connect(address: str, field: str = "scheduler") -> "Client":
    """Return a Dask client for the scheduler at this address. Errors refer to the address by the name `field`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError.about(field, "needs Dask; install brexbench with its dask extra") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError.about(field, f"cannot connect to {address}: {' '.join(str(error).split())}") from None
