"""Many solves of one problem: paths, sizes, criteria and estimators."""
