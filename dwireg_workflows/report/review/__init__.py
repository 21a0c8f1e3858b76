"""The study's report: a table of its scans, a page for each, and the reviewer's marks."""
