"""The one loop that evaluates, validates, counts, records and stops, whatever the method."""
