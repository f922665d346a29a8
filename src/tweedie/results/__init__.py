"""`Fit`, and what is done with one: prediction, tests, evaluation and saving."""
