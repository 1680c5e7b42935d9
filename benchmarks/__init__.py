"""Speed measurements, and the problems that they and the tests share."""
