"""What a fit is worth: adequacy, validation, comparison and derived quantities."""
