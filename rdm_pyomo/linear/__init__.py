"""Linearisation, elimination and enclosure, for the methods and for diagnosis alike."""
