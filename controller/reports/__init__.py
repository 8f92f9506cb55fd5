"""The report of a day or a month: summed from the history, and written as a page or as CSV."""
