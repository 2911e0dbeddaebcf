"""Read the user's data files and DataFrames into a matrix of features and a response, and save figures."""
