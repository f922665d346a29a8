"""Text, HTML and plots. These read results through their attributes, and import no model."""
