"""Tables in text: their delimiter, header and cells."""
