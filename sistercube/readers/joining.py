from sistercube.readers import file_stem as stem  # noqa: F401
