"""How wrong a field is. Nothing here knows who computed the field."""
