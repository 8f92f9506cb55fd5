"""Reads a column of numbers by time from a CSV file or a workbook, however it was saved."""
