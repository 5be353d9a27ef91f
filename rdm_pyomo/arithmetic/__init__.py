"""Outward-rounded interval arrays and RDM numbers."""
