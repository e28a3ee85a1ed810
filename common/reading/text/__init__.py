"""Tables in text: their encoding, delimiter, header and cells."""
