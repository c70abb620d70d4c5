"""Images of residuals, and the sources in them. Nothing here reads data or knows a solution file."""
