"""The grammar of formulas, and the expressions in them."""
