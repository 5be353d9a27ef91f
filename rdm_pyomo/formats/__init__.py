"""Readers and writers. Every reader yields a Scenario."""
