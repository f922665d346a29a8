"""Text, HTML and plots. They are drawn from plain values, and know no result's insides."""
