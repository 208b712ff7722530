"""From a syntax tree to a schedule, with no data. `driver.py` shows the stages in order."""
