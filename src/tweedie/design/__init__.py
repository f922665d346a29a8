"""From a formula and a data frame to factor codes and numeric columns, validated once."""
