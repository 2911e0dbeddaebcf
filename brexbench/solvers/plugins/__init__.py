"""Users' own solvers: a function in a file, or a package's entry point. Only a worker process ever imports one."""
