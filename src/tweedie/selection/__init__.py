"""Finding a model: which columns, in what form, and which tables of their values and pairs."""
