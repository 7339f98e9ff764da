"""All the code that knows Bambi: reading its models, and evaluating them on new rows."""
